# SPDX-License-Identifier: GPL-2.0 OR MIT
# shellcheck shell=bash
_aqmtc() {
	mapfile -t COMPREPLY < <(compgen -W "$(aqmtc complete "${COMP_WORDS[@]:1:COMP_CWORD-1}")" -- "${COMP_WORDS[COMP_CWORD]}")
}
complete -o default -F _aqmtc aqmtc
