# SPDX-License-Identifier: GPL-2.0 OR MIT
# shellcheck shell=bash
# Fetches Debian's packages without installing them. Runs inside a toolchain root.

# use_archive FOLDER SUITE ARCHITECTURE: what follows sees these packages, and none as installed.
use_archive() {
	local mirror
	mirror=$(awk '$1 == "deb" { print $(NF - 2); exit }' /etc/apt/sources.list)
	mkdir -p "$1"/{lists,archives}/partial "$1/parts"
	echo "deb $mirror $2 main" >"$1/sources.list"
	APT=(-o "Dir::State::lists=$1/lists" -o "Dir::Cache=$1" -o Dir::State::status=/dev/null
		-o "Dir::Etc::SourceList=$1/sources.list" -o "Dir::Etc::SourceParts=$1/parts"
		-o "APT::Architecture=$3" -o "APT::Architectures::=$3" -o APT::Architectures::=amd64 -o APT::Sandbox::User=root)
}

# dependencies PACKAGE: the names of what it needs directly, one a line.
dependencies() {
	apt-cache "${APT[@]}" depends --important "$1" | sed -nE 's/^ *\|?Depends: //p'
}

# with_dependencies PACKAGE...: the names of all that an empty system would install for them.
with_dependencies() {
	apt-get "${APT[@]}" install --simulate --no-install-recommends "$@" | awk '$1 == "Inst" { print $2 }'
}

# unpack DIRECTORY PACKAGE...
unpack() {
	local directory=$1 package
	shift
	rm -rf "$directory"
	mkdir -p "$directory"
	cd "$directory" || return
	apt-get "${APT[@]}" download "$@"
	for package in ./*.deb; do
		dpkg-deb -x "$package" .
		rm "$package"
	done
}

# unpack_system DIRECTORY PACKAGE...: with what they need, and the links that installing would make.
unpack_system() {
	local link
	# shellcheck disable=SC2046 # a word for each package
	unpack "$1" $(with_dependencies "${@:2}")
	for link in bin sbin lib; do [ -e "$link" ] || ln -s "usr/$link" "$link"; done
	ln -s mawk usr/bin/awk
}
