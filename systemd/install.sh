#!/bin/sh
# Installs, upgrades and removes the Tagwarden service. See docs/install.md.
set -eu
umask 022

NOT_FOR_THE_SERVICE='charset-normalizer iotcore jinja2 openpyxl pyarrow scikit-learn'

usage() {
    cat <<'END'
Usage: install.sh install [--lean] [--python PYTHON] [--root FOLDER]
           Install or upgrade, from the checkout or the bundle that holds this script.
       install.sh remove [--purge] [--root FOLDER]
           Remove the program. Config and state stay, unless --purge.
       install.sh bundle FOLDER [--lean] [--python PYTHON] [-- OPTIONS FOR pip download]
           Gather all that a box with no internet needs.
       install.sh build FOLDER [--lean] [--python PYTHON]
           Only put the program and its compiled kernels in FOLDER, as for a container.

--lean leaves out what only the demo, the simulator and work on files need.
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

# A second install would take the first one's release for an old one, and remove it.
take_turn() {
    mkdir -p "$opt"
    exec 9<"$opt"
    flock --nonblock 9 || fail "another install or removal is under way. Wait for it to end."
}

# What Tagwarden requires, one a line. Takes a Python, and the wheel unless that has it installed.
requirements() {
    "$1" -I - "${2:-}" "${lean:+$NOT_FOR_THE_SERVICE}" <<'END'
import importlib.metadata, re, sys
sys.path.insert(0, sys.argv[1] or sys.prefix)
for line in importlib.metadata.requires("tagwarden") or ():
    if "extra ==" not in line and re.match(r"[\w.-]+", line)[0] not in sys.argv[2].split():
        print(line)
END
}

pip_install() {
    if [ -d "$here/wheels" ]; then
        "$release/bin/python" "$(echo "$here"/wheels/pip-*.whl)/pip" --isolated install --quiet \
            --disable-pip-version-check --no-cache-dir --no-index --find-links "$here/wheels" "$@" ||
            fail "the bundle is damaged, or was made for another Python or processor than" \
                "$("$python" -V) on $(uname -m). Make it again: see docs/install.md."
    else
        "$release/bin/python" -m pip install --quiet --disable-pip-version-check "$@" ||
            fail "pip could not install Tagwarden. With no internet, use a bundle."
    fi
}

# A release is a virtual environment of its own, so a failed upgrade leaves the old one whole.
build_release() {
    if [ -d "$here/wheels" ]; then
        [ ! -e "$here/lean" ] || lean=yes
        "$python" -m venv --without-pip "$release" # an offline box often lacks ensurepip
        pip_install --no-deps tagwarden
    else
        "$python" -m venv "$release" ||
            fail "$python can't make a virtual environment. On Debian: apt install python3-venv."
        pip_install --no-deps "$here/.."
    fi
    requirements "$release/bin/python" >"$release/requirements.txt"
    [ ! -s "$release/requirements.txt" ] ||
        pip_install --no-warn-conflicts --requirement "$release/requirements.txt"
    [ -z "$lean" ] || slim_down "$release"/lib/python*/site-packages
}

# The libraries' own tests, and all of Plotly but the script that the live page serves.
slim_down() {
    find "$1" -type d -name tests -prune -exec rm -rf {} +
    [ ! -d "$1/plotly" ] || find "$1/plotly" -mindepth 1 -maxdepth 1 \
        ! -name package_data ! -name __init__.py -exec rm -rf {} +
}

compile_kernels() {
    NUMBA_CACHE_DIR=$release/kernels "$release/bin/tagwarden" compile >/dev/null ||
        fail "the kernels could not be compiled, so nothing was changed."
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
    # Each release has its own kernels, so going back to the old one needs no compile either.
    sed "s|^Environment=NUMBA_CACHE_DIR=.*|&/${release##*/}|" "$here/tagwarden.service" \
        >"$release/tagwarden.service"
    mkdir -p "$cache"
    mv -T "$release/kernels" "$cache/${release##*/}"
}

switch_to() {
    ln -sfn "$1" "$opt/next"
    mv -T "$opt/next" "$opt/current"
    cp "$opt/current/tagwarden.service" "$unit"
    if on_this_system; then
        systemctl daemon-reload
    fi
}

service_runs() {
    on_this_system && systemctl is-active tagwarden | grep -qxE 'active|activating|reloading'
}

restart_or_go_back() {
    echo "Restarting the service."
    if ! systemctl restart tagwarden; then
        switch_to "$previous"
        systemctl restart --no-block tagwarden
        fail "the new version did not start, so the old one is back. See: journalctl -u tagwarden"
    fi
}

# One that a process still runs from is left for a later install to remove.
remove_old_releases() {
    for old in "$opt"/releases/*; do
        [ "$old" = "$release" ] || echo "$old/bin/" | grep -qsFf - /proc/[0-9]*/cmdline ||
            rm -rf "$old"
    done
    for kernels in "$cache"/*; do
        [ -d "$opt/releases/${kernels##*/}" ] || rm -rf "$kernels"
    done
}

check_source() {
    [ -d "$here/wheels" ] || [ -f "$here/../pyproject.toml" ] ||
        fail "this script must stay in its checkout or its bundle."
}

check_folder_is_new() {
    [ -n "$folder" ] || fail "name a folder: install.sh $action FOLDER"
    [ ! -e "$folder" ] || fail "$folder exists already. Name a new folder."
}

install() {
    check_source
    command -v systemd-sysusers >/dev/null || fail "this system has no systemd."
    check_python
    [ -n "$root" ] || check_python_is_visible
    take_turn
    mkdir -p "$opt/releases"
    release=$(mktemp -d "$opt/releases/XXXXXXXX")
    trap 'rm -rf "$release"' EXIT
    trap 'exit 130' INT TERM HUP
    chmod 755 "$release"
    echo "Installing into $release. This takes a few minutes."
    build_release
    version=$("$release/bin/tagwarden" --version)
    if [ -f "$etc/config.toml" ]; then
        "$release/bin/tagwarden" check -c "$etc/config.toml" ||
            fail "$version refuses the config, so nothing was changed. Mend it and try again."
    fi
    compile_kernels
    lay_out_system
    previous=$(readlink "$opt/current" || true)
    trap - EXIT
    switch_to "releases/${release##*/}"
    if [ -n "$previous" ] && service_runs; then
        restart_or_go_back
    fi
    remove_old_releases
    echo "Installed $version."
    [ -f "$etc/config.toml" ] ||
        echo "Write a config:  sudo tagwarden init opc.tcp://HOST:4840 -o $etc/config.toml"
    [ -n "$previous" ] || echo "Start it:        sudo systemctl enable --now tagwarden"
}

remove() {
    take_turn
    if on_this_system && [ -f "$unit" ]; then
        systemctl disable --now tagwarden
    fi
    rm -rf "$opt" "$cache"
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

build() {
    check_folder_is_new
    check_source
    check_python
    release=$folder
    trap 'rm -rf "$release"' EXIT
    trap 'exit 130' INT TERM HUP
    build_release
    compile_kernels
    trap - EXIT
    echo "Run $release/bin/tagwarden with NUMBA_CACHE_DIR=$release/kernels."
}

bundle() {
    check_folder_is_new
    [ -f "$here/../pyproject.toml" ] || fail "a bundle is made from a checkout of Tagwarden."
    check_python
    mkdir -p "$folder/wheels"
    trap 'rm -rf "$folder"' EXIT
    trap 'exit 130' INT TERM HUP
    "$python" -m pip wheel --quiet --no-deps --wheel-dir "$folder/wheels" "$here/.." ||
        fail "pip could not build Tagwarden's wheel."
    requirements "$python" "$folder"/wheels/tagwarden-*.whl >"$folder/requirements.txt"
    "$python" -m pip download --quiet --only-binary :all: --dest "$folder/wheels" "$@" \
        pip --requirement "$folder/requirements.txt" || fail "pip could not fetch every wheel."
    [ -z "$lean" ] || touch "$folder/lean"
    cp "$here/install.sh" "$here/tagwarden.service" "$folder/"
    trap - EXIT
    echo "Copy $folder to the edge box, and run there: sudo sh install.sh install"
}

here=$(cd "$(dirname "$0")" && pwd)
action=${1:-} python=python3 root='' purge='' folder='' lean=''
case $action in
install | upgrade | remove | bundle | build) shift ;;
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
    install:--lean | upgrade:--lean | bundle:--lean | build:--lean) lean=yes ;;
    remove:--purge) purge=yes ;;
    bundle:--) shift && break ;;
    bundle:[!-]* | build:[!-]*)
        [ -z "$folder" ] || fail "name one folder only; options for pip go after --."
        folder=$1
        ;;
    *) fail "$action does not take '$1'. See: install.sh --help" ;;
    esac
    shift
done

opt=$root/opt/tagwarden etc=$root/etc/tagwarden state=$root/var/lib/tagwarden
unit=$root/etc/systemd/system/tagwarden.service users=$root/etc/sysusers.d/tagwarden.conf
command=$root/usr/local/bin/tagwarden cache=$root/var/cache/tagwarden

case $action in
bundle | build) ;;
*) [ -n "$root" ] || [ "$(id -u)" = 0 ] || fail "run this with sudo." ;;
esac
case $action in
bundle) bundle "$@" ;;
build) build ;;
remove) remove ;;
*) install ;;
esac
