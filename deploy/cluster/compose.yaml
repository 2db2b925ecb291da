# Three NATS nodes and three workers, to try on one machine what belongs on three. See docs/cluster.md.

x-node: &node
  image: nats:2.15
  command: [-c, /etc/nats/nats.conf]
  restart: unless-stopped
  networks:
    default:
      aliases: [mqtt]

x-password: &password
  PASSWORD: ${PASSWORD:?choose a password for the user tracker}

services:
  nats1:
    <<: *node
    environment: { <<: *password, NODE: nats1 }
    ports: ["127.0.0.1:1883:1883"]
    volumes: ["./nats.conf:/etc/nats/nats.conf:ro", "nats1:/data"]
  nats2:
    <<: *node
    environment: { <<: *password, NODE: nats2 }
    volumes: ["./nats.conf:/etc/nats/nats.conf:ro", "nats2:/data"]
  nats3:
    <<: *node
    environment: { <<: *password, NODE: nats3 }
    volumes: ["./nats.conf:/etc/nats/nats.conf:ro", "nats3:/data"]

  worker:
    build:
      context: ../..
      dockerfile: deploy/Dockerfile
    restart: unless-stopped
    environment: *password
    ports: ["127.0.0.1::9883"]
    volumes: ["./tracker.toml:/etc/tracker/tracker.toml:ro"]
    deploy:
      replicas: 3

volumes:
  nats1:
  nats2:
  nats3:
