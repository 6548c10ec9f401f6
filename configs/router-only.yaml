# A gateway with no ClickHouse, which finds its peers in network state instead of by gossip.
listen: ":9001"

# Signs the tokens by which peers know this node. Without it, they are dialled as by any client.
relay_private_key_hex: ${RELAY_KEY}

network_state:
  # A path is relative to the working directory. For Redis, give host:port or a redis:// URL.
  source: configs/data/network-state.yaml
