# Databricks notebook source
# MAGIC %md
# MAGIC # IntentGC quick start
# MAGIC Runs the whole pipeline on this notebook's session. Use dedicated ML compute, with the IntentGC wheel
# MAGIC installed on the cluster. With no `config`, it generates a shop in `folder` and runs on that.

# COMMAND ----------

import intentgc

dbutils.widgets.text("config", "", "Config file (empty: a generated shop)")
dbutils.widgets.text("folder", "/Volumes/main/default/intentgc", "Folder for the generated shop")
dbutils.widgets.text("date", "", "Run date (empty: the day after the last event)")

# COMMAND ----------

folder = dbutils.widgets.get("folder")
config = dbutils.widgets.get("config") or intentgc.generate_shop(folder, output=f"{folder}/output")
result = intentgc.run(config, spark, dbutils.widgets.get("date"))
print(f"Published run {result.run_id} for {result.date}. The other notebooks take this config: {config}")

# COMMAND ----------

# MAGIC %md ## Is it better than popularity?

# COMMAND ----------

metrics = intentgc.read("metrics", config, spark, result.date)
display(metrics.where("metric NOT LIKE '%/%'").groupBy("split", "metric").pivot("model").max("value").orderBy("metric"))

# COMMAND ----------

# MAGIC %md ## The lists

# COMMAND ----------

display(intentgc.read("recommendations", config, spark, result.date).where("rank <= 5").orderBy("user_id", "rank"))
