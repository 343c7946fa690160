#!/bin/sh
# Installs, upgrades and removes the Tagwarden service. See docs/install.md.
set -eu
umask 022

usage() {
    cat <<'END'
Usage: install.sh install [--python PYTHON] [--root FOLDER]
           Install or upgrade, from the checkout or the bundle that holds this script.
       install.sh remove [--purge] [--root FOLDER]
           Remove the program. Config and state stay, unless --purge.
       install.sh bundle FOLDER [--python PYTHON] [-- OPTIONS FOR pip download]
           Gather all that a box with no internet needs.

--root works inside FOLDER in place of /, and leaves the running system alone.
END
}

fail() {
    echo "Error: $*" >&2
    exit 2
}

on_this_system() {
    [ -z "$root" ] && [ -d /run/systemd/system ]
}

check_python() {
    "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null ||
        fail "$python is not Python 3.11 or later. Name one with --python."
}

check_python_is_visible() {
    real=$("$python" -c 'import os, sys; print(os.path.realpath(sys.executable))')
    case $real in /home/* | /root/*)
        fail "the service can't see $real, in a home folder. Try --python /usr/bin/python3." ;;
    esac
}

# A release is a virtual environment of its own, so a failed upgrade leaves the old one whole.
build_release() {
    if [ -d "$here/wheels" ]; then
        set -- "$here"/wheels/pip-*.whl # an offline box often lacks ensurepip, and can't get it
        "$python" -m venv --without-pip "$release"
        "$release/bin/python" "$1/pip" --isolated install --quiet --disable-pip-version-check \
            --no-cache-dir --no-index --find-links "$here/wheels" tagwarden ||
            fail "the bundle is damaged, or was made for another Python or processor than" \
                "$("$python" -V) on $(uname -m). Make it again: see docs/install.md."
    else
        "$python" -m venv "$release" ||
            fail "$python can't make a virtual environment. On Debian: apt install python3-venv."
        "$release/bin/python" -m pip install --quiet --disable-pip-version-check "$here/.." ||
            fail "pip could not install Tagwarden. With no internet, use a bundle."
    fi
}

lay_out_system() {
    mkdir -p "$etc" "$root/etc/sysusers.d" "$root/etc/systemd/system" "$root/usr/local/bin" \
        "$root/var/lib"
    [ -d "$state" ] || mkdir -m 750 "$state"
    # A config's state_dir is "state", beside it, unless it says otherwise.
    [ -e "$etc/state" ] || ln -sfn ../../var/lib/tagwarden "$etc/state"
    printf '%s\n' 'u tagwarden - "Tagwarden" /var/lib/tagwarden' 'g dialout -' >"$users"
    systemd-sysusers --root="${root:-/}" - <"$users"
    ln -sfn ../../../opt/tagwarden/current/bin/tagwarden "$command"
    cp "$here/tagwarden.service" "$release/"
}

switch_to() {
    ln -sfn "$1" "$opt/next"
    mv -T "$opt/next" "$opt/current"
    cp "$opt/current/tagwarden.service" "$unit"
    if on_this_system; then
        systemctl daemon-reload
    fi
}

restart_or_go_back() {
    echo "Restarting the service. It compiles its kernels first, which can take a minute."
    if ! systemctl restart tagwarden; then
        switch_to "$previous"
        systemctl restart --no-block tagwarden
        fail "the new version did not start, so the old one is back. See: journalctl -u tagwarden"
    fi
}

install() {
    [ -d "$here/wheels" ] || [ -f "$here/../pyproject.toml" ] ||
        fail "this script must stay in its checkout or its bundle."
    command -v systemd-sysusers >/dev/null || fail "this system has no systemd."
    check_python
    [ -n "$root" ] || check_python_is_visible
    mkdir -p "$opt/releases"
    release=$(mktemp -d "$opt/releases/XXXXXXXX")
    trap 'rm -rf "$release"' EXIT
    trap 'exit 130' INT TERM HUP
    chmod 755 "$release"
    echo "Installing into $release. This takes a minute or two."
    build_release
    version=$("$release/bin/tagwarden" --version)
    if [ -f "$etc/config.toml" ]; then
        "$release/bin/tagwarden" check -c "$etc/config.toml" ||
            fail "$version refuses the config, so nothing was changed. Mend it and try again."
    fi
    lay_out_system
    previous=$(readlink "$opt/current" || true)
    trap - EXIT
    switch_to "releases/${release##*/}"
    if [ -n "$previous" ] && on_this_system && systemctl is-active --quiet tagwarden; then
        restart_or_go_back
    fi
    for old in "$opt"/releases/*; do
        [ "$old" = "$release" ] || rm -rf "$old"
    done
    echo "Installed $version."
    [ -f "$etc/config.toml" ] ||
        echo "Write a config:  sudo tagwarden init opc.tcp://HOST:4840 -o $etc/config.toml"
    [ -n "$previous" ] || echo "Start it:        sudo systemctl enable --now tagwarden"
}

remove() {
    if on_this_system && [ -f "$unit" ]; then
        systemctl disable --now tagwarden
    fi
    rm -rf "$opt" "$root/var/cache/tagwarden"
    rm -f "$unit" "$command" "$users" \
        "$root/etc/systemd/system/multi-user.target.wants/tagwarden.service"
    if [ -n "$purge" ]; then
        rm -rf "$etc" "$state" "$unit.d"
        echo "Removed Tagwarden, with its config and state."
    else
        echo "Removed Tagwarden. Its config in $etc and its state in $state are kept."
    fi
    if on_this_system; then
        systemctl daemon-reload
    fi
}

bundle() {
    [ -n "$folder" ] || fail "name a folder for the bundle: install.sh bundle FOLDER"
    [ ! -e "$folder" ] || fail "$folder exists already. Name a new folder."
    [ -f "$here/../pyproject.toml" ] || fail "a bundle is made from a checkout of Tagwarden."
    check_python
    mkdir -p "$folder/wheels"
    trap 'rm -rf "$folder"' EXIT
    trap 'exit 130' INT TERM HUP
    "$python" -m pip wheel --quiet --no-deps --wheel-dir "$folder/wheels" "$here/.." ||
        fail "pip could not build Tagwarden's wheel."
    "$python" -m pip download --quiet --only-binary :all: --dest "$folder/wheels" "$@" \
        pip "$folder"/wheels/tagwarden-*.whl || fail "pip could not fetch every wheel."
    cp "$here/install.sh" "$here/tagwarden.service" "$folder/"
    trap - EXIT
    echo "Copy $folder to the edge box, and run there: sudo sh install.sh install"
}

here=$(cd "$(dirname "$0")" && pwd)
action=${1:-} python=python3 root='' purge='' folder=''
case $action in
install | upgrade | remove | bundle) shift ;;
-h | --help) usage && exit ;;
*) usage >&2 && exit 2 ;;
esac
while [ $# -gt 0 ]; do
    case $action:$1 in
    *:-h | *:--help) usage && exit ;;
    *:--python)
        [ -n "${2:-}" ] || fail "--python needs a program."
        python=$2 && shift
        ;;
    install:--root | upgrade:--root | remove:--root)
        [ -d "${2:-}" ] || fail "--root needs a folder that exists."
        root=$(cd -- "$2" && pwd -P) && root=${root%/} && shift
        ;;
    remove:--purge) purge=yes ;;
    bundle:--) shift && break ;;
    bundle:[!-]*)
        [ -z "$folder" ] || fail "a bundle has one folder, and options for pip go after --."
        folder=$1
        ;;
    *) fail "$action does not take '$1'. See: install.sh --help" ;;
    esac
    shift
done

opt=$root/opt/tagwarden etc=$root/etc/tagwarden state=$root/var/lib/tagwarden
unit=$root/etc/systemd/system/tagwarden.service users=$root/etc/sysusers.d/tagwarden.conf
command=$root/usr/local/bin/tagwarden

[ "$action" = bundle ] || [ -n "$root" ] || [ "$(id -u)" = 0 ] || fail "run this with sudo."
case $action in
bundle) bundle "$@" ;;
remove) remove ;;
*) install ;;
esac
