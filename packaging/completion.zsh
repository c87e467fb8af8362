#compdef aqmtc
# SPDX-License-Identifier: GPL-2.0 OR MIT
local -a candidates=(${(f)"$(aqmtc complete ${words[2,CURRENT-1]})"})
if (( $#candidates )); then compadd -a candidates; else _files; fi
