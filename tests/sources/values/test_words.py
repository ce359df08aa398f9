from hypothesis import strategies as st

from intentgc.serving import attributes
from intentgc.sources.values.words import words

TEXTS = {
    "Red MUG, red mug (2-pack)": ["red", "mug", "2", "pack"],
    "Crème BRÛLÉE İstanbul": ["crème", "brûlée", "istanbul"],
    "Красное платье": ["красное", "платье"],
    "हिंदी किताब": ["हिंदी", "किताब"],
    "红色连衣裙，茶": ["红色", "色连", "连衣", "衣裙", "茶"],
    "苹果iPhone15手机": ["苹果", "iphone15", "手机"],
    "コーヒー": ["コー", "ーヒ", "ヒー"],
    "여성 원피스": ["여성", "원피스"],
    "ＵＳＢ３ 👨‍🔬": ["usb3"],
    '<b class="x">Salt</b> &amp; pepper < 5': ["salt", "pepper", "5"],
    "!!!": [],
}


def test_words_in_any_script(apply):
    assert apply(lambda cell: words(cell.value), list(TEXTS)) == list(TEXTS.values())


def test_serving_finds_the_same_words_without_spark():
    assert list(map(attributes.words, TEXTS)) == list(TEXTS.values())


spaced_words = st.lists(st.text("abz09éßжω", min_size=1, max_size=5), max_size=6)


def test_words_come_back_once_each_in_order(apply, draw):
    cases = draw(st.lists(st.tuples(spaced_words, st.text(" ,.-/\n—", min_size=1, max_size=3)), min_size=60))
    found = apply(lambda cell: words(cell.value), [gap.join(parts) for parts, gap in cases])
    assert found == [list(dict.fromkeys(parts)) for parts, _ in cases]
