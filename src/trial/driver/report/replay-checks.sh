# shellcheck shell=bash disable=SC2034,SC2154,SC2317 # what comes above sets the variables, and calls the functions
# Making the calls, and judging their answers and the image.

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
