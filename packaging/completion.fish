# SPDX-License-Identifier: GPL-2.0 OR MIT
complete -c aqmtc -a '(aqmtc complete (commandline -opc)[2..])'
