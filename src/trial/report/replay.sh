# shellcheck shell=bash disable=SC2034,SC2154,SC2317 # what comes above sets the variables, and calls the functions
# The rest is the same for every bug. The driver works in $scratch/work. Each command that succeeds
# there is repeated in $scratch/model, a plain folder that shows what the driver should hold.

export LC_ALL=C PYTHONUNBUFFERED=1
export ASAN_OPTIONS=detect_leaks=0:print_legend=0:verify_asan_link_order=0:${ASAN_OPTIONS:-}
group=
reader=
watchdog=
# gdb or valgrind, with its options.
tool=()
# gdb has the terminal, so nothing may be timed or killed.
is_interactive=false

give_up() {
    echo "${0##*/}: $2" >&2
    exit "$1"
}

gone() {
    finish_driver
    echo "The bug is gone${1:+: $1}."
    exit 0
}

# Without stdbuf, a printf shows only when the driver ends.
by_lines() { if type -P stdbuf >/dev/null; then stdbuf -oL "$@"; else "$@"; fi; }

printable() { by_lines tr -c ' -~\n\t' '?'; }

# Shows the driver's output as it comes. Of a flood it shows the start and the end.
show_output() {
    { by_lines head -c 65536 && tail -c 4096; } | printable | while IFS= read -r line || [[ -n $line ]]; do
        printf '| %s\n' "$line" || exec cat >/dev/null
    done
}

still_there() {
    finish_driver
    printf 'The bug is still there: %s\n' "${1:0:2000}" | printable
    exit 1
}

# gdb prints a stack once the driver stops.
hangs() {
    local process
    if [[ ${tool[0]:-} == gdb ]]; then
        for process in $(its_processes); do [[ $process == "$group" ]] || kill -STOP "$process"; done 2>/dev/null
        within 5 has_ended "$group"
    fi
    still_there "the driver does not answer"
}

another_way() { gone "the driver now answers an earlier call in another way, which is allowed"; }

# Before coreutils 8.32, stat cannot skip the kernel's cache. That keeps an answer for a second.
if ! command stat --cached=never / &>/dev/null; then
    stat() {
        if [[ $1 == --cached=never ]]; then shift && sleep 1.1; fi
        command stat "$@"
    }
    export -f stat
fi

# Never by PATH alone: mkfs and fsck are also the names of the system's.
chalkfs() {
    local name=$1 folder found
    shift
    found=$(type -P trydriver)
    for folder in "${CHALKFS_PROGRAMS:-}" "$programs" "${found%/*}"; do
        [[ -x $folder/lsimg ]] || continue
        if [[ -x $folder/$name.$format ]]; then name+=.$format; fi
        "$folder/$name" "$@"
        return
    done
    give_up 2 "cannot find chalkfs; set CHALKFS_PROGRAMS to the folder with its programs"
}
mkfs() { chalkfs mkfs --no-sync "$@" || give_up 2 "cannot make the image"; }
rmimg() { chalkfs rmimg --no-sync "$@" || give_up 2 "cannot make the image"; }

prepare() {
    bash -c "$1" &>../said </dev/null || give_up 3 "the setup command fails: $(printable <../said)"
}

copy_image_to_model() {
    chalkfs cpout -r "${fsck_options[0]}" "$image" / ../model/mnt || give_up 2 "cannot read the image"
}

# Prints the device number of the mount, such as 0:51, and fails if there is no mount.
# In a trap, a bare `return` would give the status of the command that was interrupted.
# The table is read whole first: `read` seeks in a file, and skips lines if other mounts come and go.
mount_device() {
    local device point
    while read -r _ _ device _ point _; do
        [[ $point == */work/mnt ]] || continue
        printf -v point %b "${point//\\/\\0}"
        [[ $point != "$scratch/work/mnt" ]] || { echo "$device" && return 0; }
    done <<<"$(</proc/self/mountinfo)"
    return 1
}
is_mounted() { mount_device >/dev/null; }

unmount() {
    local point=$scratch/work/mnt
    ! is_mounted || fusermount3 -u -z "$point" || fusermount -u -z "$point" || umount -l "$point"
} 2>/dev/null

# A driver that waits on its own mount cannot die until the connection is aborted.
abort_connection() {
    local device
    device=$(mount_device) || return 0
    echo 1 >"/sys/fs/fuse/connections/${device#*:}/abort" || umount -c -i -f "$scratch/work/mnt"
} 2>/dev/null

# The driver and whatever it started, even in the background. Process ids rise until they wrap, so
# the processes that are older than this script need not be read.
its_processes() {
    local file variables newest
    read -r _ _ _ _ newest </proc/loadavg
    for file in /proc/[0-9]*/environ; do
        ((${file//[^0-9]/} > $$ || newest < $$)) || continue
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
        if $is_interactive; then sleep 0.1; else sleep 0.005; fi
    done
}

start_driver() {
    local word words=() image_len=0
    for word in "${arguments[@]}"; do
        word=${word//'{image}'/"$PWD/$image"}
        words+=("${word//'{mount}'/"$PWD/mnt"}")
    done
    mkdir -p mnt
    if ((${#input[@]})); then printf '%s\n' "${input[@]}"; fi >../input
    if [[ -f $image ]]; then image_len=$(wc -c <"$image"); fi
    words=("${tool[@]}" "$driver" "${words[@]}")
    if $is_interactive; then
        echo "Set any breakpoints, and type 'run'. The calls follow once the driver has mounted."
        TRYDRIVER_SCRATCH=$scratch "${words[@]}" </dev/tty &
    else
        if type -P stdbuf >/dev/null; then words=(stdbuf -oL "${words[@]}"); fi
        (trap '' PIPE && show_output 2>/dev/null) <../pipe &
        reader=$!
        set -m
        (
            ulimit -c 0 -f $(((image_len + most_growth) / 1024))
            TRYDRIVER_SCRATCH=$scratch exec "${words[@]}"
        ) <../input &>../pipe &
    fi
    group=$!
    set +m
    disown "$group"
    within $((3 * timeout)) is_up_or_gone
    is_mounted && return
    ! $is_about_starting || still_there "the driver does not mount"
    finish_driver
    give_up 3 "the driver would not start"
}

close_descriptors() { exec 3>&- 4>&- 5>&- 6>&- 7>&- 8>&-; }

# Only KILL ends a driver that hangs.
finish_driver() {
    [[ -n $group ]] || return 0
    local processes
    if $is_interactive && ! has_ended "$group"; then
        close_descriptors
        unmount
        echo "The calls are done. Type 'quit' in gdb to go on."
        within "$timeout" has_ended "$group"
    fi
    mapfile -t processes < <(its_processes)
    kill -KILL -- "-$group" "${processes[@]}" 2>/dev/null
    abort_connection
    close_descriptors
    if [[ -n $watchdog ]]; then kill -KILL "$watchdog" 2>/dev/null; fi
    watchdog=
    within "$timeout" is_gone
    unmount
    [[ -z $reader ]] || within "$timeout" has_ended "$reader" || kill "$reader"
    group=
}

stop_driver() {
    [[ -n $group ]] || return 0
    close_descriptors
    unmount
    $is_interactive || within $((2 * timeout)) is_gone
    finish_driver
}

remount() {
    echo "+ unmount, and start the driver again"
    stop_driver
    start_driver
}

# While this shell holds a file open, each of its children waits for the driver when it exits. So only
# a process that was started before can end a driver that hangs.
start_watchdog() {
    [[ -z $watchdog ]] || return 0
    (
        read -r -t $((5 * timeout)) _ <>../never
        : >../hung
        kill -KILL -- "-$group"
        abort_connection
    ) &>/dev/null &
    watchdog=$!
    disown "$watchdog"
}

# Succeeds if the command does. What it printed is then in $said. An error that holds $never is the bug.
attempt() {
    local job status command=$1
    echo "+ $1"
    # dd says how much the driver has counted as written.
    [[ -z ${file:-} ]] || command=${command% status=none}
    if [[ $command == 'exec '* ]]; then
        start_watchdog
        eval "$command" 2>../said
    else
        bash -ec "$command" &>../said &
        job=$!
        within $((${patience:-0} > timeout ? patience : timeout)) has_ended "$job" || hangs
        wait "$job"
    fi
    status=$?
    [[ ! -e ../hung ]] || still_there "the driver does not answer"
    said=$(head -c 65536 ../said)
    if [[ $said == *'Input/output error'* ]]; then sleep 0.2; fi
    if ! is_mounted || [[ $said == *'not connected'* || $said == *'connection abort'* ]]; then
        within 1 is_gone
        still_there "the driver has crashed"
    fi
    [[ -z ${never:-} || $said != *"$never"* ]] || still_there "it fails: $said"
    return "$status"
}

# The kernel may keep the bytes of a refused write. It also caches each name of a file apart, so one
# may be stale after a write through another.
drop_cache() {
    attempt "stat --cached=never $1; dd if=$1 iflag=nocache count=0" >/dev/null
}

# The model's descriptors 6 to 8 stand for the driver's 3 to 5.
in_model() {
    local number
    if [[ $1 =~ ^exec\ ([345])(.*) ]]; then
        cd ../model && eval "exec $((BASH_REMATCH[1] + 3))${BASH_REMATCH[2]}"
        cd ../work || exit 2
    else
        (
            for number in 3 4 5; do eval "exec $number>&$((number + 3))" 2>/dev/null; done
            cd ../model && bash -ec "${1//,direct/}"
        )
    fi 2>&1
}

says_nothing() {
    attempt "$1"
    [[ -z $said ]] || still_there "it fails: $said"
}

succeeds() {
    attempt "$1" && { in_model "$1" >/dev/null; return 0; }
    [[ $said != *'not implemented'* ]] || gone "this driver does not implement the call"
    still_there "it fails: $said"
}

# fails COMMAND [MESSAGE]... Without a message, any error will do.
fails() {
    local message
    ! attempt "$1" || still_there "it succeeds"
    for message in "${@:2}" 'not implemented'; do [[ $said != *"$message"* ]] || set -- "$1"; done
    (($# == 1)) || still_there "it should fail with '$2', and says: $said"
    adopt_partial "$1"
}

may_fail() {
    attempt "$1" && { in_model "$1" >/dev/null; return 0; }
    adopt_partial "$1"
    return 1
}

# A refused write or truncate may have done its start, and must have done what it counted as written.
adopt_partial() {
    [[ -n ${file:-} ]] || return 0
    local old new found same promised=0
    if [[ $said =~ ([1-9][0-9]*)\ bytes?\ [^$'\n']*copied ]]; then
        promised=${BASH_REMATCH[1]}
        [[ $1 =~ seek=([0-9]+) ]] && promised=$((promised + BASH_REMATCH[1]))
    fi
    local refused=$file
    file='' never='' drop_cache "$refused"
    cp "../model/$file" ../old
    in_model "$1" >/dev/null
    if ((${#fsck_options[@]})); then
        $writes_at_once || remount
        chalkfs cpout "${fsck_options[0]}" "$image" "${file#mnt}" - >../found 2>/dev/null || cp ../old ../found
    else
        file='' never='' attempt "head -c 100M $refused >../found"
    fi
    old=$(wc -c <../old) new=$(wc -c <"../model/$file") found=$(wc -c <../found)
    same=$found
    [[ ! $(cmp -n "$found" ../found "../model/$file" 2>/dev/null) =~ differ:\ [a-z]+\ ([0-9]+) ]] || same=$((BASH_REMATCH[1] - 1))
    truncate -s "$found" ../old
    if ((found < old || found > old && found > new || same < promised)) || ! cmp -s -i "$same" ../found ../old; then
        still_there "the call is refused, yet it leaves $file with the wrong size or content"
    fi
    cat ../found >"../model/$file"
}

without_ignored_names() {
    local line name
    while IFS= read -r line; do
        for name in "${ignored_names[@]}"; do [[ $line != "$name" ]] || continue 2; done
        [[ $line == .fuse_hidden* ]] || printf '%s\n' "$line"
    done <<<"$1"
}

# The command has to print the same as in the model, or fail if it fails there.
agrees() {
    local right
    if ! right=$(in_model "$1"); then
        ! attempt "$1" || still_there "it should fail, and prints '$said'"
        return
    fi
    attempt "$1" || [[ $said != *'not implemented'* ]] || gone "this driver does not implement the call"
    if [[ $1 == ls* ]]; then said=$(without_ignored_names "$said") right=$(without_ignored_names "$right"); fi
    [[ $said == "$right" ]] || still_there "it should print '${right:0:900}', and prints '$said'"
}

# One loss of room alone may be a directory that keeps its blocks.
measure_room() {
    attempt "$1"
    [[ $said =~ ([0-9]+)$ ]] || still_there "it fails: $said"
    rooms+=("${BASH_REMATCH[1]}")
    ((${#rooms[@]} == 3)) || return 0
    local first=${rooms[0]} second=${rooms[1]} third=${rooms[2]}
    if ((third < second && second < first || first > 0 && second <= first / 2 && third <= first / 2)); then
        still_there "there is room for $first, then for $second, and then for $third"
    fi
}

# is_at_most FILE LENGTH
is_at_most() {
    (($(wc -c <"$1") <= $2)) || still_there "the image file has grown past $2 bytes"
}

# Prints what is wrong with the image, when fsck is given these options.
difference() {
    local line path digest
    local -A found=()
    chalkfs fsck -l -d "$@" "$image" >../listing 2>../findings
    (($? < 8)) || { cat ../findings && return; }
    while IFS= read -r line; do
        [[ $line =~ \ error\ \[([a-z-]+)\] && " $overlooked " != *" ${BASH_REMATCH[1]} "* ]] || continue
        head -n 8 ../findings
        return
    done <<<"$(<../findings)"
    while IFS= read -r line; do found[/${line#*  /}]=${line:0:32}; done <../listing
    for line in ../model/mnt/**; do
        path=${line#../model/mnt} digest=any
        [[ $path != / ]] || continue
        if [[ -L $line ]]; then
            digest=$(readlink -n "$line" | md5sum)
        elif [[ -d $line ]]; then
            path+=/
        else
            digest=$(md5sum <"$line")
        fi
        case ${found[$path]+${found[$path]}:${digest:0:32}} in
        '') echo "the image lacks $path" ;;
        "${digest:0:32}:"* | *:any) ;;
        *) echo "$path has the wrong size or content in the image" ;;
        esac
        unset 'found[$path]'
    done
    for path in "${!found[@]}"; do echo "the image has $path, and should not"; done
}

# The image has to be right with the first of fsck's options, or with a later one.
image_agrees() {
    local wrong option entries=(../model/mnt/*)
    # A driver that chooses its own variant need not set it up before it stores something.
    ((${#fsck_options[@]} == 1 || ${#entries[@]} > 0)) || return 0
    $writes_at_once || stop_driver
    for _ in mounted unmounted; do
        wrong=$(difference "${fsck_options[0]}")
        for option in "${fsck_options[@]:1}"; do
            [[ -z $wrong || -n $(difference ${option:+"$option"}) ]] || wrong=
        done
        [[ -z $wrong ]] || still_there "$wrong"
        stop_driver
    done
}

has_mode() {
    local mode path
    while IFS=$'\t' read -r _ mode _ _ _ _ _ path _; do
        [[ $path != "$1" ]] || ((8#$mode == 8#$2)) || still_there "in the image, $1 has mode $mode"
    done < <(chalkfs lsimg "${fsck_options[0]}" "$image")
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
