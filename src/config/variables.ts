/** Reads environment variables by the OpenTelemetry specification's rules: empty is unset, and a bad value is ignored with a warning. */
export class Variables {
  constructor(
    private readonly env: NodeJS.ProcessEnv,
    private readonly warn: (message: string) => void,
  ) {}

  text(name: string): string | undefined {
    return this.env[name]?.trim() || undefined;
  }

  choice<const Value extends string>(name: string, values: readonly Value[]): Value | undefined {
    const text = this.text(name)?.toLowerCase();
    if (text === undefined) return undefined;
    return values.find((value) => value === text) ?? this.ignore(name, `it must be one of: ${values.join(', ')}`);
  }

  choices<const Value extends string>(name: string, values: readonly Value[]): Value[] | undefined {
    const items = this.items(name).map((item) => item.toLowerCase());
    const known = values.filter((value) => items.includes(value));
    if (known.length < new Set(items).size) this.warn(`${name}: values other than ${values.join(', ')} are ignored.`);
    return known.length > 0 ? known : undefined;
  }

  flag(name: string): boolean | undefined {
    return this.text(name) === undefined ? undefined : this.choice(name, ['true', 'false']) === 'true';
  }

  milliseconds(name: string): number | undefined {
    const text = this.text(name);
    if (text === undefined) return undefined;
    return /^\d+$/.test(text)
      ? Number(text)
      : this.ignore(name, 'it must be a whole number of milliseconds, 0 or more');
  }

  /** Comma-separated, percent-encoded `key=value` pairs. One bad pair drops them all. */
  pairs(name: string): Record<string, string> | undefined {
    if (this.text(name) === undefined) return undefined;
    const entries: [string, string][] = [];
    for (const [index, item] of this.items(name).entries()) {
      const equals = item.indexOf('=');
      if (equals < 1) return this.ignore(name, `entry ${index + 1} is not key=value (write a comma in a value as %2C)`);
      try {
        entries.push([
          decodeURIComponent(item.slice(0, equals).trim()),
          decodeURIComponent(item.slice(equals + 1).trim()),
        ]);
      } catch {
        return this.ignore(name, `entry ${index + 1} is not valid percent-encoding (write % as %25)`);
      }
    }
    return Object.fromEntries(entries);
  }

  private items(name: string): string[] {
    return (this.text(name) ?? '')
      .split(',')
      .map((item) => item.trim())
      .filter(Boolean);
  }

  private ignore(name: string, reason: string): undefined {
    this.warn(`${name} is ignored: ${reason}.`);
    return undefined;
  }
}
