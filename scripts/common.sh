# shellcheck shell=bash disable=SC2034  # the scripts that source this file use its variables
# What the scripts share: the package lists, and how to install and build. It changes to the top of the tree.
cd "$(dirname "${BASH_SOURCE[0]}")/.." || exit
PATH=$PATH:/usr/sbin:/sbin
python=/usr/bin/python3 # Debian's own, which sees the python3-* packages

# The names of DPDK's drivers lack the ABI number, which install_missing adds.
build_packages=(g++ meson ninja-build pkg-config libdpdk-dev libspdlog-dev libcli11-dev libyaml-cpp-dev
  nlohmann-json3-dev prometheus-cpp-dev libpcap-dev libsodium-dev libsystemd-dev libncurses-dev
  zlib1g-dev libzstd-dev liblz4-dev libcsv-dev)
demo_packages=("${build_packages[@]}" python3-yaml nginx-light curl ethtool iproute2 iputils-ping procps)
test_packages=("${demo_packages[@]}" dpdk librte-net-{af-xdp,memif,pcap,vhost,vmxnet3,ring}
  libgtest-dev libgmock-dev libbenchmark-dev librapidcheck-dev python3-pytest python3-jsonschema
  iperf3 nftables tshark tcpdump haproxy bird2 prometheus lintian fakeroot dpkg-dev man-db systemd tmux
  qemu-system-x86 busybox-static cpio kmod xz-utils zstd lz4 debian-archive-keyring)
clang_packages=(clang-19 libclang-rt-19-dev llvm-19)
lint_packages=("${clang_packages[@]}" git clang-tidy-19 clang-format-19 shellcheck flake8 mypy)

as_root() {
  if ((EUID == 0)); then "$@"; else sudo "$@"; fi
}

enabled_services() {
  find /etc/systemd/system/multi-user.target.wants -name '*.service' -printf '%f\n' 2>/dev/null | sort || true
}

# with_dpdk_abi NUMBER PACKAGE...: librte-net-ring becomes librte-net-ring23, and librte-net-vmxnet3 gets "-23".
with_dpdk_abi() {
  printf '%s\n' "${@:2}" | sed -E "/^librte-/{s/[0-9]$/&-/; s/$/$1/}"
}

# That of the DPDK that is installed, or else of the one on offer. It is empty while apt has no lists.
dpdk_abi() {
  { dpkg-query -W -f '${Depends}\n' libdpdk-dev; [[ ${1-} == installed ]] || apt-cache depends libdpdk-dev; } 2>/dev/null |
    sed -nE 's/.*librte-eal([0-9]+).*/\1/p' | sed -n 1p || true
}

# missing_of ABI PACKAGE...
missing_of() {
  local package
  for package in $(with_dpdk_abi "$@"); do
    [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || echo "$package"
  done
}

# The tests start their own servers, so those that come with the packages are neither started nor enabled.
install_missing() (
  [[ $(missing_of "$(dpdk_abi installed)" "$@") ]] || return 0
  if [[ ! -e /usr/sbin/policy-rc.d ]]; then
    trap 'as_root rm -f /usr/sbin/policy-rc.d' EXIT
    printf '#!/bin/sh\nexit 101\n' | as_root install -m 755 /dev/stdin /usr/sbin/policy-rc.d
  fi
  enabled=$(enabled_services)
  apt=(env DEBIAN_FRONTEND=noninteractive apt-get -qq -o Acquire::Retries=3 -o DPkg::Lock::Timeout=300)
  as_root "${apt[@]}" update >&2 || echo "apt-get update failed; trying the lists at hand" >&2
  mapfile -t missing < <(missing_of "$(dpdk_abi)" "$@")
  echo "Installing ${missing[*]}" >&2
  as_root "${apt[@]}" install -y --no-install-recommends "${missing[@]}" >/dev/null || return
  for service in $(comm -13 <(echo "$enabled") <(enabled_services)); do
    as_root deb-systemd-helper disable "$service" 2>/dev/null ||
      as_root rm -f "/etc/systemd/system/multi-user.target.wants/$service"
  done
)

# configure DIRECTORY [MESON OPTION...]
configure() {
  local log
  if [[ -f $1/build.ninja ]]; then
    (($# > 1)) || return 0
    log=$(meson configure "$@" 2>&1)
  else
    log=$(meson setup "$@" 2>&1)
  fi || { echo "$log" >&2 && return 1; }
}

# compile DIRECTORY [TARGET...]: shows progress on a terminal, and only errors elsewhere.
compile() {
  local quiet=--quiet
  [[ -t 1 ]] && quiet=
  ninja -C "$1" -j "$(nproc)" ${quiet:+"$quiet"} "${@:2}" >&2
}

# configure_with_clang DIRECTORY SANITIZERS [FLAG...]: warnings are left to GCC and clang-tidy.
configure_with_clang() {
  CXX=clang++-19 configure "$1" -Doptimization=1 -Db_lundef=false \
    -Db_sanitize="$2" -Dcpp_args="-w -gline-tables-only -fno-sanitize-recover=all ${*:3}" -Dcpp_link_args="${*:3}"
}

reports=build/reports
failures=0

# phase NAME COMMAND...: runs it, prints how long it took, and notes the outcome for `tally`.
phase() {
  local began=$SECONDS outcome=passed
  echo "== $1"
  "${@:2}" || outcome=failed
  echo "== $1: $outcome in $((SECONDS - began)) s"
  mkdir -p "$reports"
  echo "$1 $outcome" >>"$reports/phases"
  [[ $outcome == passed ]] || { failures=$((failures + 1)) && return 1; }
}

# meson_tests DIRECTORY PHASE [MESON TEST ARGUMENT...]
meson_tests() {
  local status=0
  rm -f "$1"/*.xml "$1/meson-logs/testlog.junit.xml"
  meson test -C "$1" --no-rebuild --print-errorlogs --timeout-multiplier 10 "${@:3}" || status=$?
  cp "$1/meson-logs/testlog.junit.xml" "$reports/$2.xml"
  return "$status"
}

# system_tests [PYTEST ARGUMENT...]
system_tests() {
  local name kept=()
  for name in PATH ACELINE ACELINE_RUN ACELINE_ENDING_FLOWS LINUX_GUEST_QEMU TSAN_OPTIONS LLVM_PROFILE_FILE; do
    [[ -v $name ]] && kept+=("$name=${!name}")
  done
  as_root env "${kept[@]}" "$python" -B -m pytest -c test/system/pytest.ini "$@"
}

# The appliance alone, unoptimised, since that compiles fastest.
build_for_thread_sanitizer() {
  configure_with_clang build-tsan thread -O0 "-fsanitize-ignorelist=$PWD/test/system/tsan-ignorelist" &&
    compile build-tsan test/threads/aceline-run
}

# exec_in_rig PROGRAM [ARGUMENT...]: becomes a Python program that uses the system tests' rig, as root.
exec_in_rig() {
  local command=(env "PATH=$PATH" PYTHONPATH=test/system "$python" -B -u "$@")
  ((EUID == 0)) || command=(sudo "${command[@]}")
  exec "${command[@]}"
}

tally() {
  "$python" scripts/tally.py "$reports"
}
