# Sourced by install and package: the files that every way of installing gives.
# shellcheck shell=bash

# The system has programs of these names, so they stay out of bin.
SHARED_NAMES=(mkfs fsck mount)
OWN_NAMES=(lsimg cpin cpout rmimg trydriver trykernel)

# lay_out CHALKFS PREFIX. There is one program, and the rest are links to it. All links are relative,
# so PREFIX can be moved.
lay_out() (
    local format program name
    umask 022
    mkdir -p "$2"/{bin,libexec/chalkfs,share/{man/man1,bash-completion/completions,zsh/site-functions,fish/vendor_completions.d}}
    install -m 755 "$1" "$2/bin/chalkfs"
    cd "$2" || exit
    for name in "${SHARED_NAMES[@]}"; do ln -s ../../bin/chalkfs "libexec/chalkfs/$name"; done
    for name in "${OWN_NAMES[@]}"; do ln -s chalkfs "bin/$name"; done
    for format in $(bin/chalkfs --generate formats); do
        for name in "${SHARED_NAMES[@]}"; do ln -s chalkfs "bin/$name.$format"; done
        ln -s "mount.$format.1" "share/man/man1/mount.fuse.$format.1"
    done
    for name in "${SHARED_NAMES[@]}" "${OWN_NAMES[@]}"; do
        bin/chalkfs "$name" --generate man >"share/man/man1/chalkfs-$name.1"
    done
    for program in bin/*; do
        name=${program#bin/}
        "$program" --generate man >"share/man/man1/$name.1"
        "$program" --generate bash >"share/bash-completion/completions/$name"
        "$program" --generate zsh >"share/zsh/site-functions/_$name"
        "$program" --generate fish >"share/fish/vendor_completions.d/$name.fish"
    done
)

# link_programs CHALKFS FOLDER gives FOLDER every program under its plain name, as a build has them.
link_programs() {
    local name
    rm -rf "$2"
    install -D -m 755 "$1" "$2/chalkfs"
    for name in "${SHARED_NAMES[@]}" "${OWN_NAMES[@]}"; do ln -s chalkfs "$2/$name"; done
}

# mount_helpers PREFIX prints the names that mount(8) looks for in sbin. The second kind is for a remount.
mount_helpers() {
    local program
    for program in "$1"/bin/mount.*; do printf '%s\n' "mount."{,fuse.}"${program##*/mount.}"; done
}
