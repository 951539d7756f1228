# shellcheck shell=bash disable=SC2154 # the variables come from the environment
# Waits for the process $GUARDED_PID to end. It then ends all that it started in $GUARDED_FOLDER.

# Standard input is a pipe from that process. The pipe stays open while one of its threads waits for
# a driver, even after SIGKILL. So the state of its first thread is watched too.
while read -r -t 0.2 _ || (($? > 128)); do
    [[ $(<"/proc/$GUARDED_PID/stat") != *') Z '* ]] || break
done

# Prints the device number and the path of each mount in the folder.
mounts() {
    local device point
    while read -r _ _ device _ point _; do
        printf -v point %b "${point//\\/\\0}"
        [[ $point != "$GUARDED_FOLDER"/* ]] || echo "${device#*:} $point"
    done <<<"$(</proc/self/mountinfo)"
}

# A driver may be about to mount, so this goes on until a round finds nothing.
for _ in {1..50}; do
    sleep 0.05
    processes=$(grep -lzsF "$GUARDED_MARK=$GUARDED_FOLDER" /proc/[0-9]*/environ | tr -cd '0-9\n')
    # shellcheck disable=SC2086 # one word for each process
    kill -KILL $processes
    found=$(mounts)
    if [[ -z $processes$found ]]; then exec rm -rf --one-file-system -- "$GUARDED_FOLDER"; fi
    while read -r number point && [[ -n $point ]]; do
        echo 1 >"/sys/fs/fuse/connections/$number/abort" || umount -c -i -f "$point"
        umount -c -i -l "$point" || fusermount3 -u -z "$point" || fusermount -u -z "$point"
    done <<<"$found"
done
