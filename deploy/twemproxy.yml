# Spreads Redis commands over Larder nodes by key. See docs/scaling.md.
larder:
  listen: 127.0.0.1:7788
  redis: true
  hash: murmur
  hash_tag: "{}"
  distribution: ketama
  timeout: 1000
  auto_eject_hosts: true
  # Not 1: a node that closes an idle connection counts as one failure.
  server_failure_limit: 2
  server_retry_timeout: 30000
  # Address, port and weight. A node's keys follow from its name.
  servers:
    - 127.0.0.1:7791:1 node1
    - 127.0.0.1:7792:1 node2
    - 127.0.0.1:7793:1 node3
