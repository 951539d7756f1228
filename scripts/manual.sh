# Sourced after common.sh by the scripts that run the manual's commands.
# shellcheck shell=bash disable=SC2154 # common.sh sets the variables

# as_script KIND PAGE prints a page's blocks of this kind as a script. A text block that follows one
# is its exact output. $OUTPUT names a file for that.
as_script() {
    awk -v start='```'"$1" '
        !block && $0 == start { print "{"; block = "sh"; is_after = 1; next }
        !block && $0 == "```text" && is_after { print "diff -u - \"$OUTPUT\" <<'\''END_OF_OUTPUT'\''"; block = "text"; next }
        !block && /^```/ { block = "other"; is_after = 0; next }
        block && $0 == "```" { if (block != "other") print block == "sh" ? "} >\"$OUTPUT\" 2>&1" : "END_OF_OUTPUT"; block = ""; next }
        block && block != "other" { print }
    ' "$2"
}

# run_blocks KIND PAGE [SET_UP] runs them in the present folder, after the lines in SET_UP.
run_blocks() {
    local commands output script
    commands=$(as_script "$1" "$2")
    [[ -n $commands ]] || die "${2##*/} has no block of the kind '$1'"
    output=$(mktemp -p "$scratch") script=$(mktemp -p "$scratch")
    # root may have no sudo.
    printf '%s\n' 'set -eu' '((EUID)) || sudo() { "$@"; }' "${3:-}" "$commands" >"$script"
    TMPDIR=$scratch OUTPUT=$output COLUMNS=80 bash "$script" </dev/null || die "${2##*/} failed after: $(cat "$output")"
}
