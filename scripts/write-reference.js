// Writes docs/commands.md from the definitions that --help prints.
import { writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { buildProgram } from '../dist/src/cli/program.js';

export const REFERENCE_PATH = fileURLToPath(new URL('../docs/commands.md', import.meta.url));

const INTRODUCTION = `# Commands

\`scarfs COMMAND --help\` prints the same text. Every command works while the volume is mounted and while it is not.
Results go to standard output, and messages and progress to standard error. Sizes and durations are taken as people type
them: \`10G\`, \`10 GiB\`, \`90m\`, \`7d\`. However a size is spelled, its prefix is a power of 1024: \`1GB\` is 1024³ bytes.
[Backups](backups.md#words) explains home, store, pool, stripe and unit.

| exit status | meaning |
|--:|---|
| 0 | fine |
| 1 | failed |
| 2 | wrong usage |
| 3 | degraded, but readable |
| 4 | some data is unreadable |
| 130 | interrupted, as by Ctrl-C |

These options go with every command:
`;

const cell = (text) => text.replaceAll('|', '\\|').replaceAll('<', '&lt;');

function table(command) {
  const help = command.createHelp();
  const rows = [
    ...help.visibleArguments(command).map((one) => [help.argumentTerm(one), help.argumentDescription(one)]),
    ...help
      .visibleOptions(command)
      .flatMap((one) => (one.long === '--help' ? [] : [[one.flags, help.optionDescription(one)]])),
  ];
  return rows.length === 0
    ? []
    : [['| | |', '|---|---|', ...rows.map(([term, text]) => `| \`${term}\` | ${cell(text)} |`)].join('\n')];
}

function examples(command) {
  let text = '';
  command.configureOutput({ writeOut: (part) => (text += part) }).outputHelp();
  const lines = /^Examples?:\n((?: {2}.*\n?)+)/m.exec(text)?.[1];
  return lines ? [`\`\`\`sh\n${lines.replace(/^ {2}/gm, '').trimEnd()}\n\`\`\``] : [];
}

function sections(command, path) {
  const heading = `${'#'.repeat(path.length + 1)} ${path.join(' ')}`;
  if (command.commands.length > 0) {
    return [heading, command.description(), ...command.commands.flatMap((one) => sections(one, [...path, one.name()]))];
  }
  return [
    heading,
    `\`scarfs ${path.join(' ')} ${command.usage()}\``,
    command.description(),
    ...table(command),
    ...examples(command),
  ];
}

export async function reference() {
  const program = await buildProgram(() => true);
  return `${[INTRODUCTION.trimEnd(), ...table(program), ...program.commands.flatMap((one) => sections(one, [one.name()]))].join('\n\n')}\n`;
}

if (process.argv[1] === fileURLToPath(import.meta.url)) writeFileSync(REFERENCE_PATH, await reference());
