# Three nodes, each with a copy of every row. In this directory:
#
#   echo "CRESCANDO_CLUSTER_SECRET=$(openssl rand -hex 32)" > .env
#   docker compose up --wait
#   docker compose exec node2 psql
#
# No port is published: a server without CRESCANDO_PASSWORD takes clients on its own loopback only.

name: crescando

x-node: &node
  build:
    context: ..
    dockerfile: docker/Dockerfile
  environment:
    CRESCANDO_CLUSTER_SECRET: ${CRESCANDO_CLUSTER_SECRET:?put a secret in .env, as the top of compose.yaml shows}
  # A node that has been removed from the cluster exits with 0, and stays down.
  restart: on-failure
  # For the last checkpoint. A node that is killed instead replays its log.
  stop_grace_period: 1m

services:
  node1:
    <<: *node
    command: serve --data-dir /data --cluster-listen node1:7433
    volumes: [node1:/data]
  node2:
    <<: *node
    command: serve --data-dir /data --cluster-listen node2:7433 --join node1:7433
    volumes: [node2:/data]
  node3:
    <<: *node
    command: serve --data-dir /data --cluster-listen node3:7433 --join node1:7433
    volumes: [node3:/data]

volumes:
  node1:
  node2:
  node3:
