import jax


def assert_runs_on_a_tpu(function, *arguments, **static):
    """The program holds no float64, no call back to the host, and no rounded matrix product."""
    text = str(jax.make_jaxpr(lambda *traced: function(*traced, **static))(*arguments))
    assert "f32[" in text
    assert "f64[" not in text
    assert "callback" not in text
    assert text.count("dot_general[") == text.count("precision=(Precision.HIGHEST")
