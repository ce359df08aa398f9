# A job for a Databricks Asset Bundle. It has not been run on Databricks itself.
# Set the paths, and a node type of your cloud.
resources:
  jobs:
    intentgc_daily:
      name: IntentGC daily
      max_concurrent_runs: 1
      schedule:
        quartz_cron_expression: "0 0 2 * * ?"
        timezone_id: UTC
      parameters:
        - name: config
          default: /Volumes/main/shop/intentgc/shop.yaml
        - name: date
          default: "{{job.start_time.iso_date}}"
      job_clusters:
        - job_cluster_key: cluster
          new_cluster:
            # An ML runtime brings torch and GraphFrames. Barrier mode needs a fixed number of workers.
            spark_version: 17.3.x-cpu-ml-scala2.13
            node_type_id: i3.2xlarge
            num_workers: 2
            data_security_mode: SINGLE_USER
      tasks:
        - task_key: daily
          job_cluster_key: cluster
          max_retries: 2
          libraries:
            - whl: /Volumes/main/shop/intentgc/intentgc-0.1.0-py3-none-any.whl
          python_wheel_task:
            package_name: intentgc
            entry_point: daily
            named_parameters:
              config: "{{job.parameters.config}}"
              date: "{{job.parameters.date}}"
