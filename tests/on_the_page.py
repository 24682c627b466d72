"""Ways to read the page, for its tests."""

# The places on a canvas that have a colour, by default the second track's.
_INKED = """([id, colour]) => {
    const { width, height } = document.getElementById(id);
    const { data } = document.getElementById(id).getContext("2d").getImageData(0, 0, width, height), found = [];
    for (let at = 0; at < width * height; at++) {
        const isNear = (level, part) => Math.abs(data[4 * at + part] - level) < 3;
        if (data[4 * at + 3] > 250 && colour.every(isNear)) found.push({ x: at % width, y: Math.floor(at / width) });
    }
    return found;
}"""
# Notes what each canvas was last given to write, and where.
_NOTE_WRITING = """() => {
    const pens = CanvasRenderingContext2D.prototype, { fillText, clearRect } = pens;
    pens.clearRect = function (...all) { this.canvas.written = []; clearRect.apply(this, all); };
    pens.fillText = function (text, x, y, ...rest) {
        const width = this.measureText(text).width;
        if (this.textAlign === "left") this.canvas.written?.push({ text, x, y, width });
        fillText.call(this, text, x, y, ...rest);
    };
    dispatchEvent(new Event("resize"));
}"""
BLUE, ORANGE, GREEN = (0x00, 0x72, 0xB2), (0xD5, 0x5E, 0x00), (0x00, 0x9E, 0x73)


def shows(page, selector, text):
    page.locator(selector, has_text=text).first.wait_for(state="attached")


def lacks(page, selector, text):
    page.locator(selector, has_text=text).first.wait_for(state="detached")


def drawn(page):
    page.evaluate("new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))")


def inked(page, canvas, colour=ORANGE):
    drawn(page)
    return page.evaluate(_INKED, [canvas, colour])


def middle(places):
    return {axis: sum(place[axis] for place in places) / len(places) for axis in "xy"}


def written(page, canvas):
    """Each text on a canvas, with its left end, the height of its middle, and its width."""
    if not page.evaluate("window.notesWriting"):
        page.evaluate(_NOTE_WRITING)
        page.evaluate("window.notesWriting = true")
    page.locator(f"#{canvas}").evaluate(
        "(canvas) => new Promise(function look(done) { canvas.written ? done() : setTimeout(() => look(done), 20); })"
    )
    drawn(page)
    return page.locator(f"#{canvas}").evaluate("(canvas) => canvas.written")


def texts(page, canvas):
    return [each["text"] for each in written(page, canvas)]


def listed(page):
    """The rows of the list of tracks, each as a map from its columns' titles."""
    titles, *rows = page.locator("#tracks tr").evaluate_all(
        "(rows) => rows.map((row) => [...row.cells].map((cell) => cell.textContent))"
    )
    return [dict(zip(titles, row, strict=True)) for row in rows]


def figure(text):
    return float(text.split()[0].replace(",", "").rstrip("*°"))
