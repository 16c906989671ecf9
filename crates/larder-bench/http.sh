#!/usr/bin/env bash
# Measures a GET hit beside the same HTTP stack answering a constant, each on core 0 with wrk on
# core 1. Usage: http.sh [PAIRS]    after `cargo build --release --workspace`
set -euo pipefail
bin=$(dirname "$0")/../../target/release
pairs=${1:-15}
port=${PORT:-19090}
pids=()
trap 'kill "${pids[@]}"' EXIT

taskset -c 0 "$bin/larder" serve --port "$port" --resp-port none 2>/dev/null &
pids+=($!)
taskset -c 0 "$bin/larder-bench" constant --port $((port + 1)) --seconds $((pairs * 3 + 10)) &
pids+=($!)
sleep 1
# Had a port been taken, its server would have ended by now.
kill -0 "${pids[0]}"
kill -0 "${pids[1]}"
printf '%0100d' 0 | curl -fsS -X PUT --data-binary @- "http://127.0.0.1:$port/api/v1/cache/key"

rate() {
    taskset -c 1 wrk -t1 -c50 -d1s "http://127.0.0.1:$1/api/v1/cache/key" |
        awk '/Non-2xx/ {exit 1} /Requests\/sec/ {printf "%d", $2}'
}

for ((pair = 0; pair < pairs; pair++)); do
    hit=$(rate "$port")
    constant=$(rate $((port + 1)))
    echo "$((100 * hit / constant))% $hit $constant"
done | sort -n | awk '{row[NR] = $0} END {
    print "of the constant, hits a second, constants a second"
    print "lowest  " row[1] "\nmedian  " row[int((NR + 1) / 2)] "\nhighest " row[NR] }'
