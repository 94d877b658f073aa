import { checkFields, checkType } from '../../core/src/internal';

/** Options of `enlist` and `autoEnlist`. */
export interface EnlistOptions {
  /**
   * Whether it uses one connection per transaction together with other pools that log in to the same database
   * as the same user. Two pools share if either says `true` and neither says `false`.
   */
  share?: boolean | undefined;
}

export function checkEnlistOptions(options: unknown): asserts options is EnlistOptions {
  checkFields(options, 'options', { share: (value, name) => checkType(value, name, 'boolean') });
}
