# SPDX-License-Identifier: GPL-2.0 OR MIT
# shellcheck shell=bash
# Earlier releases, from the repository's history.

# shellcheck disable=SC2034
FIRST_RELEASE=fad7f00 LAST_RELEASE=57fbaec

# need_release COMMIT: sets OLD to a folder with its files.
need_release() {
	OLD=$BUILD/release-$1
	[ ! -e "$OLD" ] || return 0
	git -C "$PROJECT" cat-file -e "$1^{commit}" || die "this test needs a clone that has commit $1; try git fetch --unshallow"
	mkdir -p "$OLD.$$"
	git -C "$PROJECT" archive "$1" | tar -x -C "$OLD.$$"
	mv -T "$OLD.$$" "$OLD"
}
