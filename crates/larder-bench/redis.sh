#!/usr/bin/env bash
# Measures Larder beside Redis-compatible servers, each on core 0 with the client on core 1.
# Usage: redis.sh speed|collections|snapshots SERVER...    where SERVER is a path to larder or redis-server
# The servers take turns for ROUNDS rounds, and each figure is the median.
set -euo pipefail
mode=$1
shift
port=${PORT:-17788}
work=$(mktemp -d)
pid=
trap '[[ -z $pid ]] || kill -9 "$pid"; rm -rf "$work"' EXIT

cli() { redis-cli -p "$port" "$@"; }
millis() { date +%s%3N; }
# Its argument is the client's command; prints the server's processor time in hundredths of a second.
ticks_during() {
    local before
    before=$(awk '{print $14 + $15}' "/proc/$pid/stat")
    taskset -c 1 "$@" >/dev/null 2>&1
    awk -v before="$before" '{print $14 + $15 - before}' "/proc/$pid/stat"
}

start() {
    local flags=(--bind 127.0.0.1 --port "$port" --save '' --dir "$work")
    [[ $1 != *larder ]] || flags=(serve --port 0 --resp-port "$port" --snapshot "$work/cache")
    if cli ping >/dev/null 2>&1; then
        echo "port $port is taken; set PORT" >&2
        exit 1
    fi
    taskset -c 0 "$1" "${flags[@]}" >/dev/null 2>&1 &
    pid=$!
    until [[ $(cli ping 2>/dev/null) == PONG ]]; do
        kill -0 "$pid"
        sleep 0.01
    done
}

stop() {
    kill -9 "$pid"
    wait "$pid" 2>/dev/null || true
    pid=
}

speed() {
    local test command depth count row=
    for test in set:32:4000000 get:32:4000000 set:1:200000 get:1:200000; do
        IFS=: read -r command depth count <<<"$test"
        local client=(redis-benchmark -p "$port" -t "$command" -r 5000000 -d 100 -P "$depth" -n "$count")
        row+=" $((count / 10 / $(ticks_during "${client[@]}"))) |"
    done
    echo "| ${1##*/} |$row $(($(awk '/VmRSS/ {print $2}' "/proc/$pid/status") * 1024 / $(cli dbsize))) |"
}

collections() {
    local members command row='' script count=1500000
    script=$(cli script load "return redis.call('incrby', KEYS[1], ARGV[1])")
    for members in 10 100000; do
        for command in "hset h __rand_int__ value" "hget h __rand_int__" "sadd s __rand_int__" \
            "zadd z __rand_int__ __rand_int__" "evalsha $script 1 __rand_int__ 1"; do
            # shellcheck disable=SC2206 # The command is several words.
            local client=(redis-benchmark -p "$port" -r "$members" -P 32 -n "$count" $command)
            row+=" $((count / 10 / $(ticks_during "${client[@]}"))) |"
        done
        # A command that failed would be fast.
        (($(cli hlen h) + $(cli scard s) + $(cli zcard z) + $(cli dbsize) > members * 39 / 10))
        cli flushall >/dev/null
    done
    echo "| ${1##*/} |$row"
}

snapshots() {
    local began saved
    # Ten million keys of 16 bytes, with 100 random bytes each.
    # shellcheck disable=SC2016 # The dollars are the protocol's.
    python3 -c 'import random, sys
for n in range(10_000_000):
    sys.stdout.buffer.write(b"*3\r\n$3\r\nSET\r\n$16\r\nkey:%012d\r\n$100\r\n%s\r\n" % (n, random.randbytes(100)))' |
        cli --pipe >/dev/null
    began=$(millis)
    cli save >/dev/null
    saved=$(($(millis) - began))
    stop
    began=$(millis)
    start "$1"
    echo "| ${1##*/} | $saved | $(($(millis) - began)) | $(cli dbsize) |"
}

case $mode in
speed) heading="| thousands a second of server time | SET, depth 32 | GET, depth 32 | SET | GET | bytes a key |" ;;
collections) heading="| members | HSET, 10 | HGET | SADD | ZADD | EVALSHA | HSET, 100,000 | HGET | SADD | ZADD | EVALSHA |" ;;
snapshots) heading="| | save, ms | start and load, ms | keys |" ;;
*) exit 2 ;;
esac
rounds=${ROUNDS:-3}
for ((round = 0; round < rounds; round++)); do
    for server; do
        start "$server"
        case $mode in
        speed) speed "$server" ;;
        collections) collections "$server" ;;
        snapshots) snapshots "$server" ;;
        esac >>"$work/rows"
        tail -n 1 "$work/rows" >&2
        stop
        rm -f "$work/cache" "$work/dump.rdb"
    done
done

echo "$heading"
echo "${heading//[^|]/}" | sed 's/|/|--:/g; s/--:/---/; s/--:$//'
for server; do
    printf '| %s |' "${server##*/}"
    for ((column = 3; column <= $(echo "$heading" | tr -cd '|' | wc -c); column++)); do
        median=$(grep -F "| ${server##*/} |" "$work/rows" | cut -d'|' -f"$column" | sort -n | sed -n "$(((rounds + 1) / 2))p")
        printf '%s|' "$median"
    done
    echo
done
