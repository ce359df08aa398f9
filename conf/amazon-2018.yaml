# Amazon reviews, 2018 edition (Ni, Li and McAuley), as published.
#
# The paper's split learns from 2006-08-01 to 2013-07-30 and tests on 2013-08-01 to 2014-07-23:
#   intentgc run --config conf/amazon-2018.yaml --date 2013-07-31
# Put the files at the paths below, or give each with --set interactions.path=... --set items.path=...
output: runs/amazon-2018
interactions:
  path: ../data/amazon/2018/Gift_Cards_5.json.gz
  user: reviewerID
  item: asin
  time: unixReviewTime
  where: overall = 5
items:
  path: ../data/amazon/2018/meta_Gift_Cards.json.gz
  id: asin
  attributes:
    title: text
    brand: label
    category: hierarchy
    price: number  # "$1,299.00"; ranges and page markup count as missing
window: 2556
evaluate: {gap: 1, horizon: 357}
