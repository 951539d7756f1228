# Sourced by install and package: the files that every way of installing gives.
# shellcheck shell=bash

# lay_out PROGRAMS PREFIX. The plain mkfs, fsck and mount stay out of bin, where they would shadow
# the system's. All links are relative, so PREFIX can be moved.
lay_out() (
    local format program name
    umask 022
    mkdir -p "$2"/{bin,libexec/chalkfs,share/{man/man1,bash-completion/completions,zsh/site-functions,fish/vendor_completions.d}}
    install -m 755 "$1"/{mkfs,fsck,mount} "$2/libexec/chalkfs"
    install -m 755 "$1"/{lsimg,cpin,cpout,rmimg,trydriver,trykernel} "$2/bin"
    cd "$2" || exit
    for format in $(libexec/chalkfs/mkfs --generate formats); do
        for program in mkfs fsck mount; do ln -s "../libexec/chalkfs/$program" "bin/$program.$format"; done
    done
    for program in bin/*; do
        name=${program#bin/}
        "$program" --generate man >"share/man/man1/$name.1"
        "$program" --generate bash >"share/bash-completion/completions/$name"
        "$program" --generate zsh >"share/zsh/site-functions/_$name"
        "$program" --generate fish >"share/fish/vendor_completions.d/$name.fish"
    done
)

# mount_helpers PREFIX prints the names that mount(8) looks for in sbin. The second kind is for a remount.
mount_helpers() {
    local program
    for program in "$1"/bin/mount.*; do printf '%s\n' "mount."{,fuse.}"${program##*/mount.}"; done
}
