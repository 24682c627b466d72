// The style sheet's colours for the pictures, and each track's own colour and marker.

const MOST_STYLES = 5000;
const dark = matchMedia("(prefers-color-scheme: dark)");
const styles = new Map();
let stylesGiven = 0;

export const theme = {};

function readTheme() {
  const style = getComputedStyle(document.body);
  for (const name of ["panel", "ink", "grey", "line", "faint", "beam", "accent", "picked", "warning", "alarm", "tracks"]) {
    theme[name] = style.getPropertyValue(`--${name}`).trim();
  }
  Object.assign(theme, { tracks: theme.tracks.split(/\s+/), size: parseFloat(style.fontSize) * 0.88 });
}

export function watchTheme(redraw) {
  readTheme();
  for (const [source, event] of [[dark, "change"], [window, "resize"]]) {
    source.addEventListener(event, () => {
      readTheme();
      redraw();
    });
  }
}

function corners(count, turn, radius = 1.3) {
  return Array.from({ length: count }, (_, index) => {
    const angle = 2 * Math.PI * (index / count + turn);
    return [radius * Math.sin(angle), -radius * Math.cos(angle)];
  });
}

const SHAPES = [["●", "○", corners(10, 0, 1.1)], ["■", "□", corners(4, 1 / 8)], ["◆", "◇", corners(4, 0)], ["▲", "△", corners(3, 0)], ["▼", "▽", corners(3, 1 / 2)]];

export const dot = (colour) => ({ colour, shape: SHAPES[0][2] });

// A track that is coasting has a hollow marker.
export function styleOf(track, hollow = false) {
  if (track === null) return { colour: theme.grey, sign: "×", shape: null };
  if (!styles.has(track)) {
    if (styles.size > MOST_STYLES) styles.delete(styles.keys().next().value);
    styles.set(track, stylesGiven++);
  }
  const index = styles.get(track), [full, empty, shape] = SHAPES[index % SHAPES.length];
  return { colour: theme.tracks[index % theme.tracks.length], sign: hollow ? empty : full, shape, hollow };
}

export function forgetStyles() {
  styles.clear();
  stylesGiven = 0;
}
