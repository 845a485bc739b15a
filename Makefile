# These need only Rust and make, except where a target's line names something else.

.PHONY: help run serve test unit loom loom-mutants sanitizers interop lint api package fuzz-build \
	msrv aarch64 instructions bench bench-quick hit-ratios bench-tags bench-disk bench-tiered bench-proxy bench-smoke
.PHONY: bench-tiered-tags fleet fleet-cluster test-redis test-cluster
.PHONY: bench-fleet bench-fleet-smoke need-redis
.DEFAULT_GOAL := help

# A test that hangs fails by name, after TEST_TIME_LIMIT seconds without progress.
TEST = cargo test --config .ci/time-limit.toml
DISK_BENCH = cargo run -p eldest-benches --no-default-features --features disk --bin disk
TIERED_BENCH = cargo run -p eldest-benches --no-default-features --features tiered --bin tiered

REDIS_SERVER ?= redis-server
VALKEY_SERVER ?= valkey-server
HAS_REDIS = command -v $(REDIS_SERVER) >/dev/null
NO_REDIS = $(REDIS_SERVER) is not on the PATH. Install it with 'apt install redis-server' or 'brew install redis'.
# One set of features for every target, so that they share a build.
FLEET = -p eldest-redis --all-features

help: ## List these targets
	@awk -F ':.*## ' '/^[a-z0-9-]+:.*## / { printf "  make %-17s %s\n", $$1, $$2 }' $(MAKEFILE_LIST)

run: ## Replay a built-in workload under both policies on all cores, or your own with TRACE=file [ARGS=..]
	cargo run --release -p eldest-cli -- replay $(if $(TRACE),"$(TRACE)",--builtin) $(if $(findstring --threads,$(ARGS)),,--threads all) $(if $(findstring --policy,$(ARGS)),,--policy lru,frecency) $(ARGS)

serve: ## Start the example proxy in front of a slow demo origin
	cargo run --release -p eldest-proxy -- --demo $(ARGS)

fleet: need-redis ## Show three servers sharing one load and one removal (needs redis-server)
	cargo run $(FLEET) --example fleet

fleet-cluster: need-redis ## Show three servers on a cluster surviving a killed primary (needs redis-server)
	cargo run $(FLEET) --example fleet -- --cluster

test: unit loom ## Run every test, the loom models included
	@$(HAS_REDIS) || echo "NOT RUN: the tests against Redis. $(NO_REDIS)"

unit: ## Run the tests without the models
	$(TEST) --all-features

loom: ## Check the engine's interleavings with loom
	sh loom-tests/run-models.sh

loom-mutants: ## Plant races in a copy of the engine, and fail unless the models catch each
	sh loom-tests/run-mutants.sh

sanitizers: ## Run the tests of the engine's unsafe module under AddressSanitizer and ThreadSanitizer
	.ci/check-sanitizers

interop: ## Test the disk cache against OkHttp's (needs a JDK and libokhttp-java)
	$(TEST) -p eldest-disk --all-features --test disk -- --ignored interop::

test-redis: need-redis ## Test eldest-redis against servers that it starts (needs redis-server)
	$(TEST) $(FLEET)

test-cluster: need-redis ## Test on Redis Cluster; FLEET_SEEDS=1-20 for longer (needs redis-server and valkey-server)
	@command -v $(VALKEY_SERVER) >/dev/null || { echo "$(VALKEY_SERVER) is not on the PATH. conda-forge has it; VALKEY_SERVER names another place." >&2; exit 1; }
	REDIS_SERVER=$(REDIS_SERVER) $(TEST) $(FLEET) --test fleet -- --ignored cluster
	REDIS_SERVER=$(VALKEY_SERVER) $(TEST) $(FLEET) --test fleet -- --include-ignored cluster

need-redis:
	@$(HAS_REDIS) || { echo "$(NO_REDIS)" >&2; exit 1; }

lint: ## Run rustfmt, clippy and rustdoc, with warnings denied
	cargo fmt --all --check
	cargo fmt --manifest-path fuzz/Cargo.toml --check
	cargo clippy --workspace --all-targets --all-features -- -D warnings
	cargo clippy -p eldest -p eldest-disk -- -D warnings
	sh loom-tests/cargo-loom.sh clippy --all-targets -- -D warnings
	RUSTDOCFLAGS='-D warnings' cargo doc --workspace --all-features --no-deps

api: ## Fail if a program written for any release would break (needs git)
	.ci/check-api

package: ## Package the published crates, then install and use them outside the checkout
	.ci/check-packages

fuzz-build: ## Check that the fuzz targets compile
	.ci/check-fuzz

msrv: ## Check each library with the oldest Rust that it supports (needs micromamba)
	.ci/check-msrv

aarch64: ## Run the engine's tests on emulated ARM (needs micromamba, qemu-user and gcc-aarch64-linux-gnu)
	.ci/check-aarch64 $(ARGS)

instructions: ## Count a request's instructions; ARGS=--check compares them with the record (needs valgrind)
	benches/instructions.sh $(ARGS)

bench: ## Benchmark beside every peer, with tables and charts; TRACES=path adds your traces
	cargo bench -p eldest-benches --bench throughput -- '^(hits|mixed|churn)/131072/2/(eldest-frecency|quick_cache)$$'
	cargo bench -p eldest-benches --bench suite -- $(if $(TRACES),--traces "$(abspath $(TRACES))")

bench-quick: ## The same with fewer and shorter rounds
	cargo bench -p eldest-benches --bench suite -- --quick

hit-ratios: ## Regenerate the tables and chart of docs/hit-ratios.md from TRACES=directory
	cargo bench -p eldest-benches --bench hit_ratios -- $(if $(TRACES),--traces "$(abspath $(TRACES))")

bench-tags: ## Time the removal of a tag among a thousand entries and among a million
	@cargo run --release -p eldest-benches --no-default-features --bin tags

bench-tiered-tags: ## The same as bench-tags, for a tiered cache
	@cargo run --release -p eldest-benches --no-default-features --features tiered --bin tiered_tags

bench-disk: ## Benchmark the disk cache (needs a JDK and libokhttp-java)
	$(DISK_BENCH) --release

bench-tiered: ## Benchmark the tiered cache beside foyer's; ARGS=--help lists more
	@$(TIERED_BENCH) --release -- $(ARGS)

bench-proxy: ## Run the proxy under load for a minute (needs wrk and curl)
	crates/eldest-proxy/load-test.sh

bench-fleet: need-redis ## Benchmark eldest-redis on one server and on a cluster; ARGS=redis_hits for one case (needs redis-server)
	@cargo bench -p eldest-redis --bench fleet -- $(ARGS)

bench-fleet-smoke: need-redis ## Run each of those cases briefly, unoptimised (needs redis-server)
	$(TEST) $(FLEET) --bench fleet

bench-smoke: ## Run each benchmark case once, untimed (needs a JDK and libokhttp-java)
	$(TEST) -p eldest-benches --all-targets
	$(DISK_BENCH) -- --smoke
	$(TIERED_BENCH) -- --smoke
