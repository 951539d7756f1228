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
    found=$(type -P chalkfs)
    for folder in "${CHALKFS_PROGRAMS:-}" "$programs" "${found%/*}"; do
        [[ -n $folder && (-f $folder/chalkfs || -x $folder/lsimg) ]] || continue
        if [[ -f $folder/chalkfs ]]; then "$folder/chalkfs" "$name" "$@"; else "$folder/$name" "$@"; fi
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
