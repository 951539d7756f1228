# shellcheck shell=bash disable=SC2154 # what comes above sets the variables
# Builds the tree, and has trykernel make the calls above.

trykernel=("${CHALKFS_PROGRAMS:-$programs}/trykernel")
[[ -x ${trykernel[0]} ]] || trykernel=("${trykernel[0]%/*}/chalkfs" trykernel)
[[ -f ${trykernel[0]} ]] || trykernel[0]=$(type -P chalkfs) || {
    echo "${0##*/}: cannot find chalkfs; set CHALKFS_PROGRAMS to the folder with its programs" >&2
    exit 2
}
(($#)) || [[ -e Makefile ]] || set -- "$tree"
folder=$(mktemp -d) || exit 2
trap 'rm -rf "$folder"' EXIT
printf '%s\n' "$cases" >"$folder/cases.txt"
said=$("${trykernel[@]}" --replay --out "$folder" "$@")
case $?:$said in
0:*) echo "The bug is gone." ;;
1:*'still there: '*) printf '%s\n' "${said%$'\n'*}" && exit 1 ;;
3:*) exit 3 ;;
*) printf '%s\n' "${said%$'\n'*}" && exit 2 ;;
esac
