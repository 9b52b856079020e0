import type { Command, Option } from 'commander';

/** A command or subcommand, with what may follow it. */
interface Place {
  /** Such as `scarfs store add`. */
  path: string;
  subcommands: { name: string; summary: string }[];
  options: Option[];
  choices: readonly string[];
}

function placesOf(command: Command, path: string): Place[] {
  const help = command.createHelp();
  const place = {
    path,
    subcommands: help
      .visibleCommands(command)
      .map((sub) => ({ name: sub.name(), summary: help.subcommandDescription(sub) })),
    options: [...help.visibleOptions(command), ...help.visibleGlobalOptions(command)],
    choices: command.registeredArguments[0]?.argChoices ?? [],
  };
  return [place, ...command.commands.flatMap((sub) => placesOf(sub, `${path} ${sub.name()}`))];
}

function flagsOf(options: Option[]): string[] {
  return options.flatMap(({ short, long }) => [short ?? [], long ?? []].flat());
}

/** Shell code that sets `offers` from `typed`, `previous` and `current`. Left empty, it means file names. */
function offersCode(places: Place[]): string {
  const arm = (pattern: string, words: readonly string[]): string => `    ${pattern}) offers='${words.join(' ')}' ;;`;
  const values = places.flatMap(({ path, options }) =>
    options.filter((o) => o.required && o.argChoices).map((o) => arm(`'${path}:${o.long}:'*`, o.argChoices ?? [])),
  );
  const valued = new Set(places.flatMap(({ options }) => flagsOf(options.filter((option) => option.required))));
  const flags = places.map(({ path, options }) => arm(`'${path}:'*:-*`, flagsOf(options)));
  const words = places
    .filter(({ subcommands, choices }) => subcommands.length + choices.length > 0)
    .map(({ path, subcommands, choices }) => arm(`'${path}:'*`, [...subcommands.map(({ name }) => name), ...choices]));
  return `  local place=scarfs offers= word
  for word in "\${typed[@]}"; do
    case "$place $word" in
      ${places
        .slice(1)
        .map(({ path }) => `'${path}'`)
        .join('|')}) place="$place $word" ;;
    esac
  done
  case "$place:$previous:$current" in
${[...values, ...flags, arm([...valued].map((flag) => `*:${flag}:*`).join('|'), []), ...words].join('\n')}
  esac`;
}

function bash(places: Place[]): string {
  return `_scarfs() {
  local typed=("\${COMP_WORDS[@]:1:COMP_CWORD-1}") previous=\${COMP_WORDS[COMP_CWORD-1]} current=\${COMP_WORDS[COMP_CWORD]}
${offersCode(places)}
  COMPREPLY=($(compgen -W "$offers" -- "$current"))
}
complete -o default -F _scarfs scarfs
`;
}

function zsh(places: Place[]): string {
  return `#compdef scarfs
_scarfs() {
  local -a typed
  typed=("\${(@)words[2,CURRENT-1]}")
  local previous=\${words[CURRENT-1]} current=\${words[CURRENT]}
${offersCode(places)}
  if [[ -n $offers ]]; then compadd -- \${=offers}; else _files; fi
}
if [[ \${funcstack[1]} == _scarfs ]]; then _scarfs "$@"; else compdef _scarfs scarfs; fi
`;
}

function fish(places: Place[]): string {
  const quoted = (text: string): string => `'${text.replace(/['\\]/g, '\\$&')}'`;
  const lines = places.flatMap(({ path, subcommands, options, choices }) => {
    const start = `complete -c scarfs -n '__scarfs_at "${path}"'`;
    const optionLine = ({ short, long, required, argChoices, description }: Option): string =>
      [
        start,
        short && `-s ${short.slice(1)}`,
        long && `-l ${long.slice(2)}`,
        required && (argChoices ? `-x -a ${quoted(argChoices.join(' '))}` : '-r'),
        `-d ${quoted(description)}`,
      ]
        .filter(Boolean)
        .join(' ');
    return [
      ...subcommands.map(({ name, summary }) => `${start} -f -a ${name} -d ${quoted(summary)}`),
      ...choices.map((choice) => `${start} -f -a ${choice}`),
      ...options.map(optionLine),
    ];
  });
  return `function __scarfs_at
    set -l place scarfs
    for word in (commandline -opc)
        contains -- "$place $word" ${places.map(({ path }) => quoted(path)).join(' ')}; and set place "$place $word"
    end
    test "$place" = "$argv[1]"
end
${lines.join('\n')}
`;
}

const WRITERS = { bash, zsh, fish };

export type Shell = keyof typeof WRITERS;
export const SHELLS = Object.keys(WRITERS) as Shell[];

/** `program` has every command loaded. */
export function completionScript(program: Command, shell: Shell): string {
  return WRITERS[shell](placesOf(program, program.name()));
}
