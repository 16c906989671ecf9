. "$(dirname "$0")/../lib/steps.sh"
address=127.0.0.1:$(python3 -c 'import socket; print(socket.create_server(("127.0.0.1", 0)).getsockname()[1])')
"$CHECK_HOME/exporter/usr/bin/prometheus-redis-exporter" -redis.addr "redis://127.0.0.1:$port" \
    -web.listen-address "$address" 2>log &
exporter=$!
cleanup() { kill "$exporter"; }
cli set k v ex 60 >/dev/null
metrics=$(curl -s --noproxy '*' --retry 10 --retry-delay 1 --retry-connrefused "http://$address/metrics")

reports() {
    for line; do grep -qE "^redis_$line" <<<"$metrics" || { echo "no redis_$line"; return 1; }; done
}
step reports 'up 1' 'db_keys.db="db0". 1' 'memory_used_bytes [1-9]' keyspace_hits_total evicted_keys_total
step reports 'commands_total.cmd="set"' net_input_bytes_total
