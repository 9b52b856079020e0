const COLOURS = { tmpfs: '#2b6cb0', disk: '#dd8a2e' };
const [LEFT, WIDTH, TOP, BAR, GAP] = [250, 470, 56, 14, 12];

/** One bar for each workload and medium: how many times as fast as the faster of gocryptfs and securefs. */
export function chart(rowsByMedium) {
  const media = Object.keys(rowsByMedium);
  const rows = rowsByMedium[media[0]];
  const most = Math.ceil(
    Math.max(2, ...Object.values(rowsByMedium).flatMap((all) => all.map(({ speedUp }) => speedUp))),
  );
  const x = (times) => (LEFT + (WIDTH * times) / most).toFixed(1);
  const step = media.length * BAR + GAP;
  const bottom = TOP + rows.length * step;
  const text = (atX, atY, words, more = '') => `<text x="${atX}" y="${atY}" ${more}>${words}</text>`;
  const parts = [
    text(10, 22, 'Speed of scarfs over the faster of gocryptfs and securefs. Above 1× it wins.', 'font-weight="bold"'),
  ];
  for (const [index, medium] of media.entries()) {
    parts.push(
      `<rect x="${LEFT + 80 * index}" y="33" width="12" height="12" fill="${COLOURS[medium]}"/>`,
      text(LEFT + 80 * index + 17, 43, medium),
    );
  }
  for (let times = 0; times <= most; times++) {
    parts.push(`<path d="M${x(times)} ${TOP - 4}V${bottom}" stroke="${times === 1 ? '#000' : '#ddd'}"/>`);
    parts.push(text(x(times), bottom + 15, `${times}×`, 'text-anchor="middle"'));
  }
  for (const [row, { title }] of rows.entries()) {
    parts.push(
      text(LEFT - 8, TOP + row * step + (media.length * BAR) / 2 + 4, title.replaceAll('`', ''), 'text-anchor="end"'),
    );
    for (const [index, medium] of media.entries()) {
      const { speedUp } = rowsByMedium[medium][row];
      const y = TOP + row * step + index * BAR;
      parts.push(
        `<rect x="${LEFT}" y="${y}" width="${(x(speedUp) - LEFT).toFixed(1)}" height="${BAR - 1}" fill="${COLOURS[medium]}"/>`,
      );
      parts.push(text(Number(x(speedUp)) + 4, y + 11, speedUp.toFixed(2)));
    }
  }
  const size = `width="${LEFT + WIDTH + 50}" height="${bottom + 26}"`;
  return `<svg xmlns="http://www.w3.org/2000/svg" ${size} font-family="sans-serif" font-size="12">
<rect ${size} fill="#fff"/>
${parts.join('\n')}
</svg>
`;
}
