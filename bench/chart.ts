import { writeFileSync } from 'node:fs';
import path from 'node:path';

const [WIDTH, LEFT, SCALE, ROW] = [680, 210, 300, 24];

/** Draws the ratios as bars, into build/throughput.svg. */
export function writeChart(names: string[], groups: { title: string; ratios: number[] }[]): void {
  const parts: string[] = [];
  const text = (x: number, y: number, content: string, style = ''): number =>
    parts.push(`<text x="${x.toFixed(0)}" y="${y}"${style}>${content}</text>`);
  let y = 4;
  for (const { title, ratios } of groups) {
    text(
      12,
      (y += ROW),
      `Throughput against hand-written pg: 2 statements, 8 callers, ${title}`,
      ' font-weight="bold"',
    );
    ratios.forEach((ratio, i) => {
      const fill = ['run', 'await using'].includes(names[i]!) ? '#1f6feb' : '#aab1ba';
      y += ROW;
      parts.push(
        `<rect x="${LEFT}" y="${y - 13}" width="${(ratio * SCALE).toFixed(0)}" height="17" fill="${fill}"/>`,
      );
      text(LEFT - 8, y, names[i]!, ' text-anchor="end"');
      text(LEFT + ratio * SCALE + 6, y, `${ratio.toFixed(2)}×`);
    });
    y += ROW / 2;
  }
  const svg = `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${y + 8}" font-family="sans-serif" font-size="13">`;
  const lines = [svg, '<rect width="100%" height="100%" fill="white"/>', ...parts, '</svg>', ''];
  writeFileSync(path.join(__dirname, '../build/throughput.svg'), lines.join('\n'));
}
