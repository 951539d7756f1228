# Sourced by the other scripts: the release build, scratch space, and mounts that always end.
# shellcheck shell=bash

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
target=${CARGO_TARGET_DIR:-$root/target}
# Three of the programs share their names with the system's, so this is never put on PATH.
# CHALKFS_PROGRAMS names a folder with another build to use.
# shellcheck disable=SC2034 # the scripts that source this one use it
bin=${CHALKFS_PROGRAMS:-$target/release}
# scripts/package leaves the program that it has packaged here, with a link for each plain name.
# shellcheck disable=SC2034
packaged=$target/packaged

die() {
    printf '%s: %s\n' "${0##*/}" "$*" >&2
    exit 1
}

need_cargo() { command -v cargo >/dev/null || die "cargo is missing; install Rust from https://rustup.rs"; }

build() {
    [[ -z ${CHALKFS_PROGRAMS:-} ]] || return 0
    need_cargo
    cargo build --release --locked --quiet --manifest-path "$root/Cargo.toml"
}

host_triple() { rustc -vV | sed -n 's/^host: //p'; }
static_folder() { echo "$target/$(host_triple)/release"; }

# From here on, cargo's release builds are those of the packages: static, stripped, and naming no
# folder of this machine. Naming the target keeps the flags away from cargo's plug-ins, which cannot be static.
use_static_build() {
    local flags=(-Ctarget-feature=+crt-static "--remap-path-prefix=$root=chalkfs") crates
    need_cargo
    CARGO_BUILD_TARGET=$(host_triple)
    cargo fetch --quiet --locked --target "$CARGO_BUILD_TARGET" --manifest-path "$root/Cargo.toml"
    for crates in "${CARGO_HOME:-$HOME/.cargo}"/registry/src/*; do flags+=("--remap-path-prefix=$crates=crates"); done
    CARGO_ENCODED_RUSTFLAGS=$(IFS=$'\x1f' && echo "${flags[*]}")
    export CARGO_BUILD_TARGET CARGO_ENCODED_RUSTFLAGS CARGO_PROFILE_RELEASE_STRIP=symbols
}

# build_static [CARGO_OPTION...]
build_static() (
    use_static_build
    cargo build --release --locked --quiet --manifest-path "$root/Cargo.toml" "$@"
)

# build_tests NAME builds a target in tests/, and prints the path of its program. It needs jq.
build_tests() {
    cargo test --release --locked --quiet --manifest-path "$root/Cargo.toml" --test "$1" --no-run \
        --message-format json-render-diagnostics | jq -r --arg name "$1" 'select(.target.name == $name) | .executable'
}

# unoptimised COMMAND... is for builds of which only the results matter. They share their dependencies.
unoptimised_target=$target/unoptimised
unoptimised() {
    CARGO_TARGET_DIR=$unoptimised_target CARGO_INCREMENTAL=0 CARGO_PROFILE_DEV_OPT_LEVEL=0 CARGO_PROFILE_DEV_DEBUG=false \
        CARGO_PROFILE_DEV_DEBUG_ASSERTIONS=false CARGO_PROFILE_DEV_OVERFLOW_CHECKS=true "$@"
}

# unpack_tarball FOLDER
unpack_tarball() {
    local tarball=("$target"/dist/*.tar.xz)
    [[ -f ${tarball[0]} ]] || die "there is no tarball; run scripts/package first"
    mkdir -p "$1"
    tar -C "$1" --strip-components 1 -xf "${tarball[0]}"
}

check_scripts() (
    cd "$root" || exit
    find scripts -type f ! -name '*.txt' ! -name '*.awk' -print0 | xargs -0 shellcheck -x .ci/run src/trial/*/*/*.sh tests/driver/course
)

check_python() (
    local tools=$target/python
    cd "$root" || exit
    if [[ ! -x $tools/bin/mypy ]]; then
        python3 -m venv "$tools" 2>/dev/null || { need /usr/share/doc/python3-venv:python3-venv && /usr/bin/python3 -m venv --clear "$tools"; }
        "$tools/bin/pip" install --quiet --disable-pip-version-check ruff==0.14.4 mypy==1.18.2
    fi
    "$tools/bin/ruff" check --quiet --no-cache --line-length 100 src tests
    "$tools/bin/ruff" format --quiet --no-cache --line-length 100 --diff src tests
    "$tools/bin/mypy" --strict --no-error-summary --cache-dir "$tools/cache" src/trial/driver/debug/sitecustomize.py
)

with_root() { if ((EUID == 0)); then "$@"; else sudo "$@"; fi; }

update_package_lists() { with_root apt-get update -qq; }

# need COMMAND:PACKAGE... installs the Debian packages whose commands are missing.
need() {
    local pair missing=()
    for pair in "$@"; do
        [[ -e ${pair%%:*} ]] || PATH=$PATH:/usr/sbin:/sbin command -v "${pair%%:*}" >/dev/null || missing+=("${pair#*:}")
    done
    ((${#missing[@]})) || return 0
    command -v apt-get >/dev/null || die "please install: ${missing[*]}"
    update_package_lists
    with_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
}

# need_qemu sets $qemu to a command that emulates a PC. Debian's packages are unpacked and not installed,
# as apt would remove a newer qemu-utils to install them.
need_qemu() {
    local folder=$target/qemu packages=(qemu-system-x86 qemu-system-common qemu-system-data seabios) libraries package
    qemu=(qemu-system-x86_64)
    ! command -v "${qemu[0]}" >/dev/null || return 0
    qemu=("$folder/usr/bin/qemu-system-x86_64" -L "$folder/usr/share/qemu" -L "$folder/usr/share/seabios")
    ! "${qemu[0]}" --version &>/dev/null || return 0
    command -v apt-get >/dev/null || die "please install: qemu-system-x86"
    update_package_lists
    mapfile -t libraries < <(apt-cache depends --important qemu-system-x86 | awk '/Depends: (lib|zlib)/ { print $2 }')
    with_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends --no-upgrade "${libraries[@]}" >/dev/null
    rm -rf "$folder" "$folder.part"
    mkdir -p "$folder.part"
    (cd "$folder.part" && apt-get download -qq "${packages[@]}" 2>/dev/null) || die "cannot get Debian's packages of qemu"
    for package in "$folder.part"/*.deb; do dpkg-deb --extract "$package" "$folder.part" && rm "$package"; done
    mv "$folder.part" "$folder"
}

# need_crate NAME VERSION [CARGO_OPTION...] installs a program from its crate into $tools.
tools=$target/tools/bin
need_crate() {
    cargo install --quiet --locked --root "$target/tools" --target-dir "$target/tools/build" --version "$2" "$1" "${@:3}" 2>&1 |
        grep -v 'to your PATH' >&2 || true
    [[ -x $tools/$1 ]] || die "could not install $1 $2"
}

unmount() {
    if ((EUID == 0)); then umount "$@"; else fusermount3 -u "${@/#--lazy/-z}"; fi
}

# make_scratch PARENT makes $scratch. On exit, all that is mounted in it is unmounted and it goes.
# The undo records of repairs go with it, and so do the loop devices on its files.
scratches=()
make_scratch() {
    scratch=$(mktemp -d "$1/chalkfs.XXXXXX")
    scratch=$(realpath "$scratch")
    scratches+=("$scratch")
    export XDG_STATE_HOME=$scratch/.state
    trap clean_up EXIT
    trap 'exit 130' INT TERM
}

clean_up() {
    local folder point device
    cd /
    for folder in "${scratches[@]}"; do
        while IFS=/ read -r _ _ _ device _; do
            losetup --detach "/dev/$device" || true
        done < <(grep -lsF "$folder/" /sys/block/loop*/loop/backing_file)
        while read -r _ point _; do
            if [[ $point == "$folder"/* ]]; then unmount --lazy "$point" || true; fi
        done < <(tac /proc/self/mounts)
        chmod -R u+rwX "$folder" 2>/dev/null || true
        rm -rf "$folder"
    done
}

# Succeeds where FUSE works. Its absence is an error in CI, and a reason to skip elsewhere.
has_fuse() {
    [[ -r /dev/fuse && -w /dev/fuse ]] && { ((EUID == 0)) || command -v fusermount3 >/dev/null; } && return 0
    [[ ${CI:-} != true ]] || die "FUSE is missing, and CI must not skip the mount tests"
    return 1
}
