# Sourced after common.sh by the scripts that run tests/extended.
# shellcheck shell=bash disable=SC2154 # common.sh sets the variables

# extended_tests ARGUMENT... passes its arguments to the test harness.
# CHALKFS_EXTENDED_TESTS names the tests' program, if it is built already. Then cargo is not needed,
# and nothing waits for another build to unlock the target folder.
extended_tests() (
    CHALKFS_PROGRAMS=$(realpath "$bin") && export CHALKFS_PROGRAMS || exit
    if [[ -n ${CHALKFS_EXTENDED_TESTS:-} ]]; then
        program=$(realpath "$CHALKFS_EXTENDED_TESTS") && cd "$root" && "$program" "$@"
    else
        cargo test --release --locked --manifest-path "$root/Cargo.toml" --test extended -- "$@"
    fi
)

# list_tests FILTER... prints the names of the tests that the harness would run.
list_tests() { extended_tests --list "$@" | sed -n 's/: test$//p'; }

# run_tests PATTERN... runs the tests whose names match. Each pattern has to match one.
run_tests() {
    local all pattern matched names=()
    all=$(list_tests '') || die "cannot list the tests"
    for pattern in "$@"; do
        matched=$(grep -xE "$pattern" <<<"$all") || die "no test matches $pattern"
        mapfile -t -O "${#names[@]}" names <<<"$matched"
    done
    # Tests that are interrupted cannot unmount, so their folders go where clean_up finds them.
    make_scratch "${TMPDIR:-/tmp}"
    # Some tests run as another user.
    chmod 755 "$scratch"
    # One at a time, as trydriver takes a driver that is slow for one that hangs.
    TMPDIR=$scratch extended_tests --test-threads 1 --nocapture --exact "${names[@]}" || die "the tests failed"
}
