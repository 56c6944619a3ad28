"""Copies against their record's reference."""

from pictures import overlap, photo, posted

from readme_jax import RecordWords


def test_the_untouched_file_is_exact_with_no_store(recorded, robust):
    result = robust.verify(recorded.data)
    assert (result.verdict, result.basis, result.resolution) == ("verified", "exact", 1350)
    assert result.record == RecordWords(creator=recorded.creator, caption=recorded.caption)


def test_a_stripped_copy_finds_its_record_by_its_mark(recorded):
    result = recorded.verify(posted(recorded.image, 80, 1200))
    assert (result.verdict, result.basis, result.notes) == ("verified", "record", ())
    assert result.mark_id == recorded.result.mark_id


def test_a_small_paste_is_located(recorded):
    edited = recorded.image.copy()
    edited.paste(photo("rocket").resize((30, 30)), (900, 200))
    result = recorded.verify(posted(edited, 85))
    assert (result.verdict, result.basis) == ("altered", "record")
    assert overlap(result.regions[0], (900, 200, 930, 230)) > 0.5
