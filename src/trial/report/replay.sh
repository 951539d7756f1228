# shellcheck shell=bash disable=SC2034,SC2154,SC2317 # what comes above sets the variables, and calls the functions
# The rest is the same for every bug.

export LC_ALL=C ASAN_OPTIONS=detect_leaks=0:print_legend=0:${ASAN_OPTIONS:-}
group=

give_up() {
    echo "${0##*/}: $2" >&2
    exit "$1"
}

gone() {
    echo "The bug is gone${1:+: $1}."
    exit 0
}

printable() { tr -c '[:print:]\n\t' '?'; }

still_there() {
    finish_driver
    printf 'The bug is still there: %s\n' "$1" | printable
    if [[ -s output ]]; then
        echo "The driver's last output:"
        printable <output
    fi
    exit 1
}

# Never by PATH alone: mkfs and fsck are also the names of the system's.
chalkfs() {
    local name=$1 folder found
    shift
    found=$(type -P trydriver)
    for folder in "${CHALKFS_PROGRAMS:-}" "$programs" "${found%/*}"; do
        [[ -x $folder/lsimg ]] || continue
        if [[ -x $folder/$name.${format%%:*} ]]; then name+=.${format%%:*}; fi
        "$folder/$name" "$@"
        return
    done
    give_up 2 "cannot find chalkfs; set CHALKFS_PROGRAMS to the folder with its programs"
}
mkfs() { chalkfs mkfs --no-sync "$@" || give_up 2 "cannot make the image"; }
rmimg() { chalkfs rmimg --no-sync "$@" || give_up 2 "cannot make the image"; }

is_mounted() {
    local point
    while read -r _ point _; do
        printf -v point %b "${point//\\/\\0}"
        [[ $point != "$scratch/mnt" ]] || return 0
    done </proc/self/mounts
    return 1
}

unmount() {
    ! is_mounted || fusermount3 -u -z "$scratch/mnt" || fusermount -u -z "$scratch/mnt" || umount -l "$scratch/mnt"
} 2>/dev/null

# The driver and whatever it started, even in the background.
its_processes() {
    local file variables
    for file in /proc/[0-9]*/environ; do
        mapfile -d '' variables <"$file" || continue
        if [[ " ${variables[*]} " == *" TRYDRIVER_SCRATCH=$scratch "* ]]; then echo "${file//[^0-9]/}"; fi
    done 2>/dev/null
}

has_ended() { ! kill -0 "$1" 2>/dev/null; }
is_gone() { has_ended "$group" && [[ -z $(its_processes) ]]; }
is_up_or_gone() { is_mounted || is_gone; }

# within SECONDS COMMAND... waits for COMMAND to succeed.
within() {
    local end=$((SECONDS + $1))
    shift
    until "$@"; do
        ((SECONDS <= end)) || return 1
        sleep 0.01
    done
}

start_driver() {
    local word words=()
    for word in "${arguments[@]}"; do
        word=${word//'{image}'/"$scratch/$image"}
        words+=("${word//'{mount}'/"$scratch/mnt"}")
    done
    tail -c 4096 <pipe >output &
    reader=$!
    set -m
    (ulimit -c 0 -f 262144; TRYDRIVER_SCRATCH=$scratch exec "$driver" "${words[@]}") </dev/null &>pipe &
    group=$!
    set +m
    disown "$group"
    within $((3 * timeout)) is_up_or_gone
    is_mounted && return
    ! $is_about_starting || still_there "the driver does not mount the image"
    finish_driver
    printable <output >&2
    give_up 3 "the driver would not start"
}

# Only KILL ends a driver that hangs, and nothing else frees the command that waits for it.
finish_driver() {
    [[ -n $group ]] || return 0
    local processes
    mapfile -t processes < <(its_processes)
    kill -KILL -- "-$group" "${processes[@]}" 2>/dev/null
    within "$timeout" is_gone
    unmount
    within 1 has_ended "$reader" || kill "$reader"
    group=
}

stop_driver() {
    [[ -n $group ]] || return 0
    unmount
    within $((2 * timeout)) is_gone
    finish_driver
}

remount() {
    stop_driver
    start_driver
}

# Succeeds if the command does. What it printed is then in $said.
attempt() {
    local job status
    echo "+ $1"
    (eval "$1") &>said &
    job=$!
    within "${patience:-$timeout}" has_ended "$job" || still_there "the driver does not answer"
    wait "$job"
    status=$?
    said=$(head -c 65536 said)
    if [[ $said == *'Input/output error'* ]]; then sleep 0.2; fi
    if ! is_mounted || [[ $said == *'not connected'* || $said == *'connection abort'* ]]; then
        within 1 is_gone
        still_there "the driver has crashed"
    fi
    return "$status"
}

succeeds() {
    attempt "$1" && return
    [[ $said != *'not implemented'* ]] || gone "this driver does not implement the call"
    still_there "it fails: $said"
}

# fails COMMAND [MESSAGE]... Without a message, any error will do.
fails() {
    local message
    ! attempt "$1" || still_there "it succeeds"
    (($# > 1)) || return 0
    for message in "${@:2}" 'not implemented'; do [[ $said != *"$message"* ]] || return 0; done
    still_there "it should fail with '$2', and says: $said"
}

prints() {
    succeeds "$1"
    [[ $said == "$2" ]] || still_there "it should print '$2', and prints '$said'"
}

another_way() { gone "the driver now answers in another way, which is also allowed"; }

is_at_most() {
    (($(stat -c %s "$image") <= $1)) || still_there "the image file has grown past $1 bytes"
}

# Prints what is wrong with the image, when fsck is given these options.
difference() {
    local line path digest
    local -A found=()
    chalkfs fsck -l -d "$@" "$image" >listing 2>findings
    (($? < 8)) || { cat findings && return; }
    while IFS= read -r line; do
        [[ $line =~ \ error\ \[([a-z-]+)\] && " $overlooked " != *" ${BASH_REMATCH[1]} "* ]] || continue
        head -n 8 findings
        return
    done <<<"$(<findings)"
    while IFS= read -r line; do found[/${line#*  /}]=${line:0:32}; done <listing
    for line in "${wanted[@]}"; do
        digest=${line%% *} path=${line#* }
        case ${found[$path]+${found[$path]}:$digest} in
        '') echo "the image lacks $path" ;;
        "${digest#not-}:not-"*) echo "$path has the same wrong content" ;;
        "$digest:$digest" | *:any | *:not-*) ;;
        *) echo "$path has the wrong size or content in the image" ;;
        esac
        unset 'found[$path]'
    done
    for path in "${!found[@]}"; do echo "the image has $path, and should not"; done
}

# Its input has a line for each entry: the MD5 of its content, or 'any', and its path.
image_holds() {
    local wanted wrong
    mapfile -t wanted
    $writes_at_once || stop_driver
    for _ in mounted unmounted; do
        wrong=$(difference --type "$layout")
        if [[ -n $wrong ]] && ! { $is_layout_open && [[ -z $(difference) ]]; }; then still_there "$wrong"; fi
        stop_driver
    done
}

has_mode() {
    local mode path
    while IFS=$'\t' read -r _ mode _ _ _ _ _ path _; do
        [[ $path != "$1" ]] || ((8#$mode == 8#$2)) || still_there "in the image, $1 has mode $mode"
    done < <(chalkfs lsimg --type "$layout" "$image")
}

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

clean_up() {
    finish_driver
    cd / && ! is_mounted && rm -rf "$scratch"
}

(($# > 0)) || give_up 2 "usage: bash ${0##*/} DRIVER [ARG]..."
if [[ -f $1 ]]; then driver=$(realpath -s -- "$1"); else driver=$(type -P -- "$1"); fi
[[ -x $driver ]] || give_up 3 "cannot run $1"
shift
is_ours=false
if [[ ${driver##*/} =~ ^mount(\.|$) && $(timeout -s KILL 5 "$driver" --help 2>&1 </dev/null) == "$own_help"* ]]; then
    is_ours=true
    arguments=(-f --no-sync -t "$format" '{image}' '{mount}')
fi
if (($# > 0)); then
    has_image=false empty_counts=false
    if [[ $* == *'{image}'* ]]; then has_image=true; elif [[ ${arguments[*]} == *'{image}'* ]]; then empty_counts=true; fi
    arguments=()
    for word in "$@"; do
        # The driver must never be given the user's own image.
        if path=$(image_in "$word"); then
            ! $has_image || give_up 2 "$path looks like a second image, and the driver would change it; leave it out"
            has_image=true word=${word%"$path"*}'{image}'${word##*"$path"}
        elif [[ -f $word ]]; then
            word=$(realpath -s -- "$word")
        fi
        arguments+=("$word")
    done
fi
if [[ -n ${CHALKFS_PROGRAMS:-} ]]; then CHALKFS_PROGRAMS=$(realpath -- "$CHALKFS_PROGRAMS"); fi

scratch=$(mktemp -d) && scratch=$(realpath "$scratch") || exit 2
trap clean_up EXIT
trap 'exit 130' INT TERM HUP
cd "$scratch" && mkdir mnt && mkfifo pipe || exit 2
replay
gone
