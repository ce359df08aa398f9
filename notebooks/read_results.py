# Databricks notebook source
# MAGIC %md
# MAGIC # A model's results
# MAGIC The report of a published run, one user's list, and a list for a history that the run never saw.

# COMMAND ----------

from pyspark.sql import functions as F

import intentgc

dbutils.widgets.text("config", "/Volumes/main/default/intentgc/config.yaml", "Config file")
dbutils.widgets.text("date", "", "Run date (empty: the latest)")
dbutils.widgets.text("user", "", "User id (empty: any)")
config, date = dbutils.widgets.get("config"), dbutils.widgets.get("date")

# COMMAND ----------

displayHTML(intentgc.report_html(config, date))

# COMMAND ----------

# MAGIC %md ## One user's events and list

# COMMAND ----------

events = intentgc.read("interactions", config, spark, date)
user = dbutils.widgets.get("user") or events.first().user_id
history = events.where(F.col("user_id") == user).orderBy("time")
display(history)

# COMMAND ----------

listed = intentgc.read("recommendations", config, spark, date).where(F.col("user_id") == user)
display(listed.orderBy("rank").limit(10))

# COMMAND ----------

# MAGIC %md ## A list for any history
# MAGIC This needs no Spark. Here the history is the user's last three items.

# COMMAND ----------

recommender = intentgc.Recommender.published(config, date)
entries = recommender.recommend([row.item_id for row in history.tail(3)], k=10)
display(spark.createDataFrame(entries, "item_id string, title string, score double"))
