# shellcheck shell=bash
# Functions that install what the scripts need. Source this from the repository's root.

# Debian keeps servers off a plain user's PATH, and rustup's folder is missing from a new shell's.
PATH=$PATH:/usr/sbin:/usr/local/sbin:${CARGO_HOME:-$HOME/.cargo}/bin

fail() {
    echo "error: $*" >&2
    exit 1
}

have() {
    command -v "$1" >/dev/null
}

# Runs as root. Debian starts a server as it installs it, open to the network and at every boot.
# We only want the programs, so the servers that this installs stay off.
apt_install_without_services() {
    local policy=/usr/sbin/policy-rc.d package services
    if [[ ! -e $policy ]]; then
        trap 'rm -f /usr/sbin/policy-rc.d' EXIT
        printf '#!/bin/sh\nexit 101\n' >"$policy"
        chmod +x "$policy"
    fi
    apt-get -qq update || echo "The package lists are not all fresh; trying with what there is."
    DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=300 \
        install --no-install-recommends "$@" >/dev/null
    for package; do
        case $package in
        ejabberd | mosquitto | nats-server | prometheus | prosody) services=("$package") ;;
        erlang-base) services=(epmd.socket epmd.service) ;;
        *) continue ;;
        esac
        if command -v systemctl >/dev/null; then
            systemctl --quiet disable "${services[@]}" || continue
        elif [[ -e /etc/init.d/$package ]]; then
            update-rc.d "$package" disable || continue
        fi
        echo "Installed $package, with its system service off."
    done
}

# need PROGRAM:PACKAGE[,PACKAGE]... installs the packages of each program that is missing.
need() {
    local entry packages missing=() sudo=()
    for entry; do
        IFS=, read -ra packages <<<"${entry#*:}"
        have "${entry%%:*}" || missing+=("${packages[@]}")
    done
    ((${#missing[@]})) || return 0
    have apt-get || fail "install these with your package manager, then try again: ${missing[*]}"
    if ((EUID != 0)); then
        have sudo || fail "there is no sudo here; ask root to run: apt-get install ${missing[*]}"
        sudo=(sudo)
    fi
    echo "Installing ${missing[*]}"
    "${sudo[@]}" bash -ec "$(declare -f apt_install_without_services)"'
        apt_install_without_services "$@"' install "${missing[@]}"
}

need_rust() {
    have cargo || fail "Rust is not installed: see https://rustup.rs"
    need cc:gcc,libc6-dev
}

need_demo_servers() {
    need prosody:prosody,lua5.4 mosquitto:mosquitto
}

need_test_programs() {
    need prosody:prosody,lua5.4 mosquitto:mosquitto ejabberdctl:ejabberd openssl:openssl \
        setpriv:util-linux faketime:faketime \
        curl:curl chromium:chromium,fonts-dejavu-core python3:python3 \
        erl:erlang-base nats-server:nats-server
}

# need_python REQUIREMENTS fills the environment target/venv, and puts it first on PATH.
need_python() {
    local venv=$PWD/target/venv
    if [[ ! -x $venv/bin/pip ]]; then
        # Debian ships this module in a package of its own.
        python3 -c 'import ensurepip' 2>/dev/null || need ensurepip:python3-venv
        python3 -m venv --clear "$venv"
    fi
    "$venv/bin/pip" install --quiet --disable-pip-version-check --requirement "$1"
    PATH=$venv/bin:$PATH
}
