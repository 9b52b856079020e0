import { Command, type ErrorOptions, type HelpContext } from 'commander';

/** A command whose help goes down to subcommands, and whose errors name what has swallowed an argument. */
export class ExplainingCommand extends Command {
  override createCommand(name?: string): Command {
    return new ExplainingCommand(name);
  }

  /** For `help a b`, commander asks `a` for its help. */
  override help(context?: HelpContext | ((text: string) => string)): never {
    const [first, second, ...rest] = this.parent?.args ?? [];
    let topic: Command = this;
    for (const name of first === 'help' && second === this.name() ? rest : []) {
      topic = topic.commands.find((command) => command.name() === name) ?? topic;
    }
    return topic === this ? super.help(context as HelpContext | undefined) : topic.help();
  }

  override error(message: string, options?: ErrorOptions): never {
    const isMissing = options?.code === 'commander.missingArgument';
    return super.error(isMissing ? `${message}${swallowedArguments(this)}` : message, options);
  }
}

/** A sentence to follow a complaint that an argument is missing. Empty unless an option's list may have taken it. */
function swallowedArguments(command: Command): string {
  const list = command.options.find(
    (option) => option.variadic && command.getOptionValue(option.attributeName())?.length > 1,
  );
  if (!list) return '';
  const names = command.registeredArguments.map((argument) => argument.name().toUpperCase()).join(' ');
  return `: ${list.long} takes all the words after it. Put ${names} before ${list.long}, or end its list with --`;
}
