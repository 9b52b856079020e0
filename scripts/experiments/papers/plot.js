const [WIDTH, HEIGHT] = [720, 360];
const AREA = { left: 70, right: 550, top: 44, bottom: 304 };
/** Told apart with any kind of colour vision. */
const COLOURS = ['#0072b2', '#d55e00', '#009e73', '#cc79a7'];

const escaped = (words) => `${words}`.replaceAll('&', '&amp;').replaceAll('<', '&lt;');
const text = (x, y, words, more = 'text-anchor="middle"') => `<text x="${x}" y="${y}" ${more}>${escaped(words)}</text>`;
const stroke = (points, colour, width) =>
  `<polyline points="${points.join(' ')}" fill="none" stroke="${colour}" stroke-width="${width}"/>`;
const dot = ([x, y], colour, radius) =>
  `<circle cx="${x}" cy="${y}" r="${radius}" fill="none" stroke="${colour}" stroke-width="1.5"/>`;

/** Round ticks that span the values, and the pixel of a value. */
function axis(values, fromPixel, toPixel) {
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const rough = (high - low || 1) / 8;
  const step = [1, 2, 5, 10].map((digit) => digit * 10 ** Math.floor(Math.log10(rough))).find((one) => one >= rough);
  const first = Math.floor(low / step + 1e-9);
  const count = Math.max(1, Math.ceil(high / step - 1e-9) - first);
  return {
    ticks: Array.from({ length: count + 1 }, (_, index) => Number(((first + index) * step).toPrecision(6))),
    pixel: (value) => Number((fromPixel + ((value / step - first) / count) * (toPixel - fromPixel)).toFixed(1)),
  };
}

/** A line chart. Each series has a `label`, and a `line` or `dots` or both, as lists of [x, y]. */
export function plotSvg({ title, axes, series }) {
  const { left, right, top, bottom } = AREA;
  const all = series.flatMap(({ line = [], dots = [] }) => [...line, ...dots]);
  const across = axis(
    all.map(([x]) => x),
    left,
    right,
  );
  const up = axis([0, ...all.map(([, y]) => y)], bottom, top);
  const toPixels = (points = []) => points.map(([x, y]) => [across.pixel(x), up.pixel(y)]);
  const drawSeries = ({ label, line, dots }, index) => {
    const [colour, y] = [COLOURS[index], top + 10 + 22 * index];
    return [
      ...(line
        ? [
            toPixels(line),
            [
              [right + 14, y],
              [right + 34, y],
            ],
          ]
        : []
      ).map((points) => stroke(points, colour, 2)),
      ...(dots ? [...toPixels(dots), [right + 24, y]] : []).map((point) =>
        dot(point, colour, line ? 3.5 : 2 + 2 * index),
      ),
      text(right + 40, y + 4, label, 'text-anchor="start"'),
    ];
  };
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${HEIGHT}" font-family="sans-serif" font-size="12">`,
    `<title>${escaped(title)}</title>`,
    `<rect width="${WIDTH}" height="${HEIGHT}" fill="#fff"/>`,
    text(left, 24, title, 'font-size="14" font-weight="bold"'),
    ...across.ticks.flatMap((tick) => [
      stroke(
        [
          [across.pixel(tick), top],
          [across.pixel(tick), bottom],
        ],
        '#ddd',
        1,
      ),
      text(across.pixel(tick), bottom + 18, tick),
    ]),
    ...up.ticks.flatMap((tick) => [
      stroke(
        [
          [left, up.pixel(tick)],
          [right, up.pixel(tick)],
        ],
        '#ddd',
        1,
      ),
      text(left - 8, up.pixel(tick) + 4, tick, 'text-anchor="end"'),
    ]),
    text((left + right) / 2, bottom + 42, axes[0]),
    text(-(top + bottom) / 2, 18, axes[1], 'text-anchor="middle" transform="rotate(-90)"'),
    ...series.flatMap(drawSeries),
    '</svg>\n',
  ].join('\n');
}
