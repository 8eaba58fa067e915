/**
 * Inside `{...}` and `[...]` YAML ends an unquoted value at these characters, which would make `{token: ${TOKEN}}` a
 * syntax error. Within a reference they are swapped for Unicode noncharacters while the file is parsed.
 */
const FLOW_INDICATORS = '{}[],';
const STAND_INS = '\uFDD0\uFDD1\uFDD2\uFDD3\uFDD4';

export function hideReferences(text: string): string {
  return text.replace(/\$\{(?:env:)?\w+(?::-[^{}\n'"]*)?\}/g, (reference) =>
    reference.replace(/[{}[\],]/g, (character) => STAND_INS.charAt(FLOW_INDICATORS.indexOf(character))),
  );
}

export function restoreReferences(text: string): string {
  return text.replace(/[\uFDD0-\uFDD4]/g, (character) => FLOW_INDICATORS.charAt(STAND_INS.indexOf(character)));
}
