# shellcheck shell=bash disable=SC2034,SC2154,SC2317 # what comes above sets the variables, and calls the functions
# The script's arguments, and its runs.

# Binary data that is no program. An empty file counts if $empty_counts.
is_image() {
    [[ -f $1 && $1 != *.pyc ]] || { [[ -b $1 ]]; return; }
    [[ -s $1 ]] || { $empty_counts; return; }
    case $(od -An -v -tx1 -N4096 -- "$1") in
    ' 7f 45 4c 46'* | ' 50 4b 03 04'*) false ;;
    *' 00'*) true ;;
    *) false ;;
    esac
}

# Prints the part of a word that names an image: PATH, -iPATH, --image=PATH or -oimage=PATH,ro.
image_in() {
    local path paths=("$1") rest=$1
    [[ $1 != -?* ]] || paths+=("${1:2}")
    while [[ $rest == *=* ]]; do
        rest=${rest#*=}
        paths+=("${rest%%,*}")
    done
    for path in "${paths[@]}"; do
        if is_image "$path"; then printf %s "$path" && return; fi
    done
    false
}

# Takes the user's arguments for the driver. Without a mount point, they are added to the usual ones.
# It must never be given the user's own image.
take_arguments() {
    local word path has_image=false shared=0 usual=("${arguments[@]}")
    [[ " $* " == *' mnt '* || $* == *'{mount}'* ]] && usual=()
    empty_counts=true
    if [[ "$* ${usual[*]}" == *'{image}'* ]]; then has_image=true; fi
    if $has_format && { $has_image || [[ ${arguments[*]} != *'{image}'* ]]; }; then empty_counts=false; fi
    arguments=()
    for word in "$@"; do
        if [[ $word == mnt ]]; then
            word='{mount}'
        elif ! path=$(image_in "$word"); then
            [[ ! -f $word ]] || word=$(realpath -s -- "$word")
        elif $has_format; then
            ! $has_image || give_up 2 "$path looks like a second image, and the driver would change it; leave it out"
            has_image=true word=${word%"$path"*}'{image}'${word##*"$path"}
        else
            word=${word%"$path"*}${path##*/}${word##*"$path"}
        fi
        arguments+=("$word")
    done
    while ((shared < ${#usual[@]})) && [[ ${arguments[shared]:-} == "${usual[shared]}" ]]; do ((++shared)); done
    arguments+=("${usual[@]:shared}")
}

clean_up() {
    finish_driver
    cd / && ! is_mounted && rm -rf "$scratch"
}

if [[ ${1:-} =~ (^|/)(gdb|valgrind)$ ]]; then
    tool=("${BASH_REMATCH[2]}")
    type -P "${tool[0]}" >/dev/null || give_up 2 "${tool[0]} is not installed"
    while (($# > 1)); do
        shift
        [[ $1 == -* || ${tool[-1]} =~ ^-(ex|iex|x)$ ]] || break
        [[ $1 == --args ]] || tool+=("$1")
    done
    [[ $1 != -* && ! $1 =~ (^|/)(gdb|valgrind)$ ]] || shift
fi
case ${tool[*]} in
valgrind*)
    ((timeout *= 5, ${#tool[@]} > 1)) || tool+=(-q --track-origins=yes)
    ;;
gdb*)
    ((timeout *= 2))
    if [[ -t 0 && ${tool[*]} != *-batch* ]]; then
        is_interactive=true timeout=86400 tries=1
    elif ((${#tool[@]} == 1)); then
        tool+=(-batch -ex run -ex backtrace)
    fi
    tool+=(-q --args)
    ASAN_OPTIONS+=:abort_on_error=1
    ;;
esac
[[ -n ${1:-} && $1 != -* ]] || give_up 2 "usage: bash ${0##*/} [gdb | valgrind] DRIVER [ARG]..."
if [[ -f $1 ]]; then driver=$(realpath -s -- "$1"); else driver=$(type -P -- "$1"); fi
[[ -x $driver ]] || give_up 3 "cannot run $1"
shift
# gdb cannot start a script, but it follows an exec.
if [[ ${tool[0]:-} == gdb && $(head -c 2 -- "$driver") == '#!' ]]; then tool+=(env); fi
is_ours=false
if [[ ${driver##*/} =~ ^mount(\.|$) && $(timeout -s KILL 5 "$driver" --help 2>&1 </dev/null) == "$own_help"* ]]; then
    is_ours=true
    arguments=("${own_arguments[@]}")
fi
(($# == 0)) || take_arguments "$@"
if [[ -n ${CHALKFS_PROGRAMS:-} ]]; then CHALKFS_PROGRAMS=$(realpath -- "$CHALKFS_PROGRAMS"); fi

scratch=$(mktemp -d) && scratch=$(realpath "$scratch") || exit 2
trap clean_up EXIT
trap 'exit 130' INT TERM HUP
if $is_interactive; then trap '' INT; fi
close_descriptors
shopt -s globstar dotglob nullglob
mkfifo "$scratch/pipe" "$scratch/never" || exit 2
for ((try = 1; try <= tries; try++)); do
    cd "$scratch" && ! is_mounted && rm -rf work model && mkdir -p work model/mnt && cd work || exit 2
    rooms=()
    replay
    finish_driver
done
((tries == 1)) || gone "it did not show in $tries tries"
gone
