# Amazon reviews, 2023 edition (Hou et al.), as published.
#
# The paper's split learns from 2006-08-01 to 2013-07-30 and tests on 2013-08-01 to 2014-07-23:
#   intentgc run --config conf/amazon-2023.yaml --date 2013-07-31
# Put the files at the paths below, or give each with --set interactions.path=... --set items.path=...
output: runs/amazon-2023
interactions:
  path: ../data/amazon/2023/Gift_Cards*.jsonl*
  user: user_id
  item: parent_asin  # the metadata has no asin
  time: timestamp
  where: rating = 5
items:
  path: ../data/amazon/2023/meta_Gift_Cards.jsonl.gz
  id: parent_asin
  attributes:
    title: text
    store: label
    brand: {kind: label, column: details.Brand, required: false}
    categories: hierarchy
    price: number
window: 2556
evaluate: {gap: 1, horizon: 357}
