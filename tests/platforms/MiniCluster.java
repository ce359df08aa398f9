import java.io.File;
import java.io.FileOutputStream;
import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.hdfs.MiniDFSCluster;
import org.apache.hadoop.yarn.conf.YarnConfiguration;
import org.apache.hadoop.yarn.server.MiniYARNCluster;

/** Starts HDFS and YARN in the working directory, and writes their settings to conf/. */
public class MiniCluster {
    public static void main(String[] arguments) throws Exception {
        Thread.currentThread().setUncaughtExceptionHandler((thread, error) -> {
            error.printStackTrace();
            Runtime.getRuntime().halt(1); // Hadoop's threads would keep the process alive
        });
        Configuration settings = new YarnConfiguration();
        settings.set("yarn.minicluster.control-resource-monitoring", "false");
        settings.set("yarn.minicluster.yarn.nodemanager.resource.memory-mb", "16384");
        settings.set("yarn.scheduler.maximum-allocation-mb", "8192");
        settings.set("yarn.nodemanager.disk-health-checker.enable", "false");
        settings.set("yarn.nodemanager.delete.debug-delay-sec", "3600");
        settings.set("yarn.nodemanager.user-home-dir", new File("home").getAbsolutePath());
        settings.set("yarn.nodemanager.env-whitelist", "JAVA_HOME,PATH,LANG,JDK_JAVA_OPTIONS,SPARK_LOCAL_IP");
        settings.set("yarn.scheduler.capacity.root.queues", "default");
        settings.set("yarn.scheduler.capacity.root.default.capacity", "100");
        settings.set("yarn.scheduler.capacity.maximum-am-resource-percent", "1");

        MiniDFSCluster hdfs = new MiniDFSCluster.Builder(settings, new File("hdfs").getAbsoluteFile()).build();
        hdfs.waitActive();
        MiniYARNCluster yarn = new MiniYARNCluster("yarn", 1, 1, 1);
        yarn.init(settings);
        yarn.start();
        yarn.waitForNodeManagersToConnect(60_000);

        yarn.getConfig().unset("net.topology.node.switch.mapping.impl"); // a class that only the mini cluster has
        new File("conf").mkdir();
        for (String part : new String[] {"core", "hdfs", "yarn"}) {
            try (FileOutputStream file = new FileOutputStream("conf/" + part + "-site.xml")) {
                yarn.getConfig().writeXml(file);
            }
        }
        System.out.println("Ready: " + hdfs.getURI() + " " + settings.get("dfs.namenode.http-address"));
        Thread.currentThread().join();
    }
}
