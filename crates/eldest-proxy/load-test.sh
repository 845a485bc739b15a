#!/usr/bin/env bash
# Runs the proxy under wrk on loopback, with a working set ten times the cache, and prints its
# throughput, hit ratio and resident memory over time.
#
# Usage: load-test.sh [SECONDS [BINARY]]    The defaults are 60 and a fresh release build.
set -euo pipefail

readonly seconds=${1:-60}
readonly cache_mib=64 page_kib=16 connections=64
readonly pages=$((10 * cache_mib * 1024 / page_kib))

fail() {
    echo "error: $*" >&2
    exit 1
}

[[ $seconds =~ ^[1-9][0-9]{0,3}$ ]] || fail "SECONDS must be a whole number from 1 to 9999"
for tool in wrk curl ps; do
    command -v "$tool" >/dev/null || fail "$tool is not installed"
done
binary=${2:-}
if [[ -z $binary ]]; then
    cd "$(dirname "$0")/../.."
    cargo build --release -p eldest-proxy
    binary=${CARGO_TARGET_DIR:-target}/release/eldest-proxy
fi

scratch=$(mktemp -d)
clean_up() {
    local job
    for job in $(jobs -pr); do
        kill "$job" 2>/dev/null || true
    done
    wait
    rm -r "$scratch"
}
trap clean_up EXIT
trap 'exit 130' INT TERM

# Starts a proxy, and sets its pid, url and origin.
start() {
    local log=$scratch/$1
    shift
    : >"$log"
    "$binary" --listen 127.0.0.1:0 --timeout 5s "$@" >>"$log" &
    pid=$!
    for _ in {1..100}; do
        read -r _ _ url _ origin <"$log" && return
        sleep 0.1
    done
    fail "$binary did not start"
}

# Prints the hits and all responses so far.
counts() {
    curl --silent --show-error --fail --noproxy '*' --max-time 5 "$url/_eldest/metrics" |
        awk '/^eldest_responses_total/ { all += $2; if (/"hit"/) hits = $2 }
             END { printf "%.0f %.0f\n", hits, all }'
}

# The demo's origin gets a process of its own, so that its memory is not counted.
start origin --demo
start proxy --origin "$origin" --max-size "${cache_mib}MiB" --ttl 1d

cat >"$scratch/uniform.lua" <<LUA
math.randomseed(1)
request = function() return wrk.format("GET", "/fast/" .. math.random($pages)) end
LUA
echo "$pages pages of $page_kib KiB, chosen uniformly, through a $cache_mib MiB cache"
wrk --threads 1 --connections "$connections" --duration "${seconds}s" --latency \
    --script "$scratch/uniform.lua" "$url" >"$scratch/wrk" &
wrk_pid=$!

readonly step=$((seconds >= 30 ? 5 : 1))
printf '%8s %10s %10s %13s\n' seconds responses 'hit ratio' 'resident MiB'
old_hits=0 old_all=0
for ((time = step; time <= seconds; time += step)); do
    sleep "$step"
    sample=$(counts)
    read -r hits all <<<"$sample"
    awk -v time="$time" -v hits=$((hits - old_hits)) -v all=$((all - old_all)) \
        -v kib="$(ps -o rss= -p "$pid")" \
        'BEGIN { printf "%8d %10d %10.3f %13.1f\n", time, all, all ? hits / all : 0, kib / 1024 }'
    old_hits=$hits old_all=$all
done

wait "$wrk_pid"
cat "$scratch/wrk"
if grep -Eq 'Non-2xx|Socket errors' "$scratch/wrk"; then
    fail "some requests failed"
fi
