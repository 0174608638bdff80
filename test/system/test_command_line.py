from rig import ACELINE, run


def test_version_goes_to_standard_output():
    assert run([ACELINE, "--version"]).stdout.startswith("aceline ")


def test_bad_usage_exits_with_2():
    for arguments in [], ["no-such-command"], ["run"]:
        done = run([ACELINE, *arguments], check=False)
        assert (done.returncode, done.stdout) == (2, "")
        assert done.stderr
