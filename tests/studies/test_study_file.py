import pytest

from subbeam import InputError
from subbeam.studies.study_file import load_study

PAIR = "scene = 'close-pair'\n"


def study(folder, text):
    (folder / "study.toml").write_text(text)
    return load_study(folder / "study.toml")


def test_each_swept_key_reaches_its_place(tmp_path):
    sweep = "[sweep]\nsnr_db = {from = 0, to = 0.3, step = 0.1}\ndwell = 7\nseparation_bw = [0.3]\nstep = ['none', 2]"
    (case,) = study(tmp_path, PAIR + sweep)
    scenes = [point.experiment.scene for point in case.points]
    assert [(s.snr_db, s.receiver.step) for s in scenes] == [(db, q) for db in (0, 0.1, 0.2, 0.3) for q in (None, 2)]
    assert {scene.targets[0].separation_bw for scene in scenes} == {0.3}
    assert {point.experiment.settings.dwell for point in case.points} == {7}


def test_keys_listed_together_vary_together(tmp_path):
    (case,) = study(tmp_path, PAIR + "sweep.'dwell, snr_db' = [[5, 9], [10, 6]]")
    assert [(p.experiment.settings.dwell, p.experiment.scene.snr_db) for p in case.points] == [(5, 9), (10, 6)]


def test_cases_inherit_what_they_do_not_give(tmp_path):
    text = PAIR + "settings.dwell = 9\n[[cases]]\narray = 'elan-7l'\n[[cases]]\nscene.snr_db = 1\nsettings.alpha = 0.1"
    first, second = (case.points[0].experiment for case in study(tmp_path, text))
    assert (first.array.channels, first.scene.snr_db, first.settings.alpha) == (7, 12, 0.05)
    assert (second.array.channels, second.scene.snr_db, second.settings.alpha) == (21, 1, 0.1)
    assert first.settings.dwell == second.settings.dwell == 9


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("trials = 5", "scene is missing"),
        (PAIR + "trails = 5", "Did you mean 'trials'"),
        (PAIR + "trials = 0", "trials must be"),
        (PAIR + "version = 2", "Upgrade"),
        (PAIR + "name = '../up'", "name"),
        (PAIR + "jitter_bw = 20", "jitter_bw"),
        (PAIR + "settings.max_targets = 1", "max_targets is 1"),
        (PAIR + "sweep.snr_bd = [1]", "Did you mean 'snr_db'"),
        (PAIR + "sweep.'dwell, snr_db' = [5, 9]", "names 2 keys"),
        (PAIR + "sweep.snr_db = []", "sweep.snr_db is empty"),
        (PAIR + "sweep.snr_db = {from = 5, to = 0, step = 1}", "sweep.snr_db.step"),
        (PAIR + "sweep.u = [0, 0.5, 0.99]", "visible.*u = 0.99"),
        (PAIR + "sweep.array = ['elan-7l', 'elan-2l']", "at most 1.*elan-2l"),
        (PAIR + "sweep.noise_power = [1]", "scene.noise_power or settings.noise_power"),
        (PAIR + "sweep.jammers.snr_db = [1]", "the scene lacks"),
        (PAIR + "published.error_bw = [1, 2]", "published.error_bw"),
    ],
)
def test_a_senseless_study_is_refused_by_its_key(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        study(tmp_path, text)
