# Amazon reviews, 2014 edition (McAuley et al.), as published. The metadata is Python literals, not JSON.
#
# The paper's split learns from 2006-08-01 to 2013-07-30 and tests on 2013-08-01 to 2014-07-23:
#   intentgc run --config conf/amazon-2014.yaml --date 2013-07-31
# Put the files at the paths below, or give each with --set interactions.path=... --set items.path=...
output: runs/amazon-2014
interactions:
  path: ../data/amazon/2014/reviews_Amazon_Instant_Video.json.gz
  user: reviewerID
  item: asin
  time: unixReviewTime
  where: overall = 5
items:
  path: ../data/amazon/2014/meta_Amazon_Instant_Video.json.gz
  id: asin
  attributes:
    # Some categories, this one among them, have no titles or brands.
    title: {kind: text, required: false}
    brand: {kind: label, required: false}
    categories: hierarchy
    price: number
window: 2556
evaluate: {gap: 1, horizon: 357}
