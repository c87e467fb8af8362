// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The `aqmtc` program, as far as it goes without changing anything.

use std::io::Write;
use std::process::{Command, Stdio};

const AQMTC: &str = env!("CARGO_BIN_EXE_aqmtc");

/// The exit status, the output and the errors.
fn run(line: &str) -> (Option<i32>, String, String) {
    let output = Command::new(AQMTC).args(line.split_whitespace()).output().unwrap();
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    (output.status.code(), text(&output.stdout), text(&output.stderr))
}

#[test]
fn there_is_help_at_every_level() {
    for (topic, wanted) in [
        ("", "Objects:"),
        ("qdisc", "Usage: aqmtc qdisc"),
        ("q add", "Usage: aqmtc qdisc"),
        ("qdisc show dev lo", "Usage: aqmtc qdisc"),
        ("qdisc add green", "Usage: ... green"),
        ("qdisc change dev green root fifa limit 5", "Usage: ... fifa"),
        ("2rred", "Usage: ... 2rred"),
        ("shape", "Usage: aqmtc shape"),
        ("shape dev lo upload 1mbit purple", "Usage: ... purple"),
        ("autorate dev lo", "Usage: aqmtc autorate"),
        ("watch dev lo", "Usage: aqmtc watch"),
        ("top dev lo", "Usage: aqmtc top"),
        ("metrics", "Usage: aqmtc metrics"),
        ("m", "Usage: aqmtc manual"),
        ("label", "Usage: aqmtc label"),
        ("doctor", "Usage: aqmtc doctor"),
        ("manual", "Usage: aqmtc manual"),
        ("eaqm", "genkey"),
        ("eaqm genkey", "Usage: aqmtc eaqm genkey"),
        ("eaqm agent", "--key-file"),
    ] {
        for line in ["{} help", "{} --help", "{} -h", "help {}"].map(|it| it.replace("{}", topic)) {
            let (status, output, errors) = run(&line);
            assert!(status == Some(0) && output.contains(wanted), "{line}: {output}{errors}");
        }
    }
    assert!(!run("green help").1.contains("default default"));
}

#[test]
fn autorate_names_what_is_wrong_with_its_words() {
    let many: Vec<String> = (2..20).map(|host| format!("192.0.2.{host}")).collect();
    for (words, wanted) in [
        ("192.0.2.2 2001:db8::1 upload ..9mbit download 1mbit.. FIFA docsis", "Cannot find device"),
        ("upload 9mbit..1mbit", "bad upload: \"9mbit..1mbit\" runs backward"),
        ("download 1..40mbit", "bad download: \"1\""),
        ("download 5000..40mbit", "needs a unit"),
        ("upload off", "bad upload"),
        ("upload 1mbit upload 2mbit", "upload is given twice"),
        ("192.0.2.1", "192.0.2.1 is given twice"),
        ("host.example", "the reflector \"host.example\" is not an IP address"),
        ("224.0.0.1", "224.0.0.1 cannot be a reflector"),
        ("::ffff:127.0.0.1", "127.0.0.1 cannot be a reflector"),
        (&many.join(" "), "16 reflectors and agents at most"),
        ("agent 192.0.2.1:7479", "agent and key-file go together"),
        ("noexpress", "needs the express lane"),
        ("bandwidth 1mbit", "from upload and download"),
        ("reflectr 192.0.2.2", "Did you mean reflector?"),
    ] {
        let (status, _, errors) = run(&format!("autorate dev absent reflector 192.0.2.1 {words}"));
        assert!(status == Some(1) && errors.contains(wanted), "{words}: {errors}");
    }
}

#[test]
fn errors_suggest_a_word_or_tc() {
    for (line, wanted) in [
        ("qdics show", "Did you mean qdisc?"),
        ("qdisc chnage", "Did you mean change?"),
        ("qdisc show dev help", "Cannot find device \"help\""),
        ("qdisc add dev absent root gren", "Did you mean green?"),
        ("qdisc add dev absent root eaqm bandwidth 1mbit", "Did you mean eaqm_edge?"),
        ("qdisc add dev absent rot green", "Did you mean root?"),
        ("qdisc add dev absent root gred", "Cannot find device"),
        ("qdisc add dev absent root pfifo", "Cannot find device"),
        ("qdisc add dev absent root red", "Cannot find device"),
        ("qdisc add dev absent root est 1s 8s green", "use tc"),
        ("qdisc add dev absent ingress_block 1 clsact", "use tc"),
        ("qdisc add dev absent ingress green", "aqmtc shape"),
        ("qdisc add dev absent root stab green", "stab needs"),
        ("qdisc add dev absent root stab mpu -1 green", "bad stab mpu"),
        ("watch intervall 1s", "Did you mean interval?"),
        ("top rows 0", "at least 1"),
        ("metrics count 2", "What is \"count\""),
        ("shape dev absent upload 1mbit autorate-ingress", "aqmtc autorate"),
        ("shape dev absent upload 1mbit download 1mbit srchost", "differ between the directions"),
        ("shape dev absent upload 1mbit download 1mbit triple-isolate lan", "Cannot find device"),
        ("manual purpel", "Did you mean purple?"),
        ("-r qdisc", "use tc"),
        ("-nm qdisc", "use tc"),
        ("-color=never qdisc", "use tc"),
        ("-N qdisc show dev absent", "Cannot find device"),
    ] {
        let (status, _, errors) = run(line);
        assert!(status == Some(1) && errors.contains(wanted), "{line}: {errors}");
    }
}

#[test]
fn the_largest_batch_files_fit_in_400_mb() {
    let many_commands =
        [b"q\n".repeat(2_000_000), b"#".repeat(62_000_000), b"\noops".into()].concat();
    for (file, error) in
        [(many_commands, "stdin:2000002"), (b"q ".repeat(33_000_000), "longer than 1 MiB")]
    {
        let mut child = Command::new("sh")
            .args(["-c", "ulimit -v 400000 && exec \"$0\" -batch /dev/stdin", AQMTC])
            .stdin(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        child.stdin.take().unwrap().write_all(&file).unwrap();
        let output = child.wait_with_output().unwrap();
        let message = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.code() == Some(1) && message.contains(error), "{message}");
    }
}
