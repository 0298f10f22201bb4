"""The config file: variables, secrets, and errors that name their place."""

import resource

import pytest

from harness import hibridge
from harness.bridge import Rest, binary
from harness.process import Process, free_port

BASE = "data_dir: data\nhttp:\n  listen: 127.0.0.1:1\n"
SECRET = "s3cr#t: 'value\""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_variables_work_however_they_are_written(lab, encoding):
    daemon, port = lab.adopt(Process(lab.subfolder("bridge"))), free_port()
    folder = daemon.folder / "étc"
    folder.mkdir()
    (folder / "secret").write_text("from-a-file\r\n", encoding=encoding)
    (folder / "bridge.yaml").write_text(
        """data_dir: dätä
http: { listen: "${HOST:-127.0.0.1}:${PORT}" }
access:
  - token: ${TOKEN}-plain
    allow: [read]
  - { token: "${TOKEN}-double", allow: [read] }
  - { token: '${TOKEN}-single', allow: [read] }
  - { token: "${KEPT}", allow: [read] }
  - allow: [read]
    token: >- # a block
      "${TOKEN}"
      $${TOKEN}
  - { token: 0123, allow: [read] }
  - { token: "pa$word$${TOKEN}", allow: [read] }
""",
        encoding=encoding,
        newline="\r\n",
    )
    env = {"PORT": str(port), "TOKEN": SECRET, "KEPT_FILE": str(folder / "secret")}
    daemon.spawn([binary(), "run", "--config", "étc/bridge.yaml"], env)
    daemon.wait_ports(port)

    def status(token):
        return Rest(f"http://127.0.0.1:{port}", token).get("/api/v1/devices").status_code

    good = [
        f"{SECRET}-plain",
        f"{SECRET}-double",
        f"{SECRET}-single",
        "from-a-file",
        f'"{SECRET}" ${{TOKEN}}',
        "0123",
        "pa$word${TOKEN}",
    ]
    assert [status(token) for token in good] == [200] * len(good)
    assert status("${TOKEN}-double") == status("${KEPT}") == status("123") == 401
    assert (folder / "dätä").is_dir()


@pytest.mark.parametrize(
    ("more", "line", "words"),
    [
        ("acess: []", 4, "unknown field `acess`"),
        ("data_dir: again", 4, "data_dir"),
        ("access:\n  - token: ${UNSET_NAME}\n    allow: [read]", 5, "UNSET_NAME"),
        ('access:\n  - token: "${UNSET_NAME}"\n    allow: [read]', 5, "UNSET_NAME"),
        ("access:\n  - allow: [read]\n    token: |\n      ${UNSET_NAME}", 7, "UNSET_NAME"),
        ("access:\n  - allow: [read]\n    token: |\n      ${LINES}", 7, "several lines"),
        ("# ${PART}\nhistory:\n  max_age: ${TOKEN}", 6, '"${TOKEN}" is no length of time'),
        ('access:\n  - token: "${EMPTY}"\n    allow: [read]', 5, "token is empty"),
        ("access:\n  - jid: a@b/phone\n    allow: [read]", 5, "bare JID"),
        ("access:\n  - jid: a*@b\n    allow: [read]", 5, "bare JID"),
        ("access:\n  - allow: [read]", 5, "`jid` or a `token`"),
        ("access:\n  - jid: a@b\n    allow: [write]", 6, "write"),
        ("access:\n  - jid: a@b\n    allow: [read]\n    devices:", 7, "expected a list"),
        ("history:\n  max_age: 30", 5, "such as 30s"),
        ("history:\n  max_age: ${TOKEN}", 5, '"${TOKEN}" is no length of time'),
        ("access:\n  - token: ${TOKEN}\n    allow: [read]\nmonitrs: []", 7, "field `monitrs`"),
        ("xmpp:\n  password: ${TOKEN}\n  jdi: a@b", 6, "unknown field `jdi`"),
        ("access:\n  - token: ${TOKEN}\n    jid: a@b\n    allow: [read]", 5, "`jid` or a `token`"),
        ('history:\n  max_age: "${TOKEN}"', 5, "such as 30s"),
    ],
)
def test_an_error_names_its_line_and_no_secret(tmp_path, more, line, words):
    (file := tmp_path / "bridge.yaml").write_text(BASE + more + "\n")
    env = {"TOKEN": SECRET, "PART": SECRET[-6:-1], "LINES": "s3cr\nt", "EMPTY": ""}
    result = hibridge("run", "--config", file, env=env)
    assert result.returncode == 1
    assert f"bridge.yaml:{line}:" in result.stderr
    assert words in result.stderr
    assert "s3cr" not in result.stderr


def cap_memory():
    resource.setrlimit(resource.RLIMIT_DATA, (256 << 20, 256 << 20))


ALIAS_BOMB = "a0: &a0 [x, x]\n" + "".join(
    f"a{n}: &a{n} [*a{n - 1}, *a{n - 1}]\n" for n in range(1, 60)
)


@pytest.mark.parametrize(
    "text",
    ["access: " + "[" * 100_000, "#" * (5 << 20), ALIAS_BOMB],
    ids=["deep", "large", "aliases"],
)
def test_a_monstrous_file_is_refused(tmp_path, text):
    (file := tmp_path / "bridge.yaml").write_text(BASE + text)
    result = hibridge("run", "--config", file, preexec_fn=cap_memory)
    assert result.returncode == 1
    assert "bridge.yaml" in result.stderr


def test_a_section_that_is_all_commented_out_is_like_none(lab):
    bridge = lab.bridge(start=False)
    text = bridge.config_file.read_text() + "mqtt:\nprofiles:\n  # - tasmota\nhistory:\nxmpp:\n"
    result = hibridge("check", "--config", bridge.write("blank.yaml", text))
    assert result.returncode == 0, result.stderr
