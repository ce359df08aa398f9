# Taobao UserBehavior (Alibaba; Zhu et al., 2018), as published: 2017-11-25 to 2017-12-03, with no header.
#
# The paper's protocol learns from seven days of clicks, skips one, and tests on the next:
#   intentgc run --config conf/taobao.yaml --date 2017-12-02
# Put the file at the path below, or give it with --set interactions.path=...
output: runs/taobao
interactions:
  path: ../data/taobao/UserBehavior.csv
  columns: [user, item, category, behaviour, time]
  user: user
  item: item
  time: time
  time_format: seconds  # a few times are far from the nine days; the window filters them out
  type: behaviour
  weights: {pv: 1}  # clicks only; all four would be {pv: 1, fav: 2, cart: 2, buy: 4}
  item_attributes:
    category: hierarchy  # of one level, so that negatives are drawn within it
timezone: Asia/Shanghai
window: 7
evaluate: {gap: 1, horizon: 1}
