# MovieLens with tags (GroupLens; Harper and Konstan, 2015), as published.
#   intentgc run --config conf/movielens.yaml
# Put the files at the paths below, or give each with --set, as in --set links.tag.path=...
output: runs/movielens
interactions:
  path: ../data/movielens/ratings.csv
  user: userId
  item: movieId
  time: timestamp
  where: rating >= 4
items:
  path: ../data/movielens/movies.csv
  id: movieId
  attributes:
    title: text
    genres: {kind: labels, separator: "|"}
links:
  tag: {path: ../data/movielens/tags.csv, user: userId, value: tag, kind: text, time: timestamp}
  movie_tag: {path: ../data/movielens/tags.csv, item: movieId, value: tag, kind: text, time: timestamp}
placeholders: [(no genres listed)]
