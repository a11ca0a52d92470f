const js = require('@eslint/js')
const globals = require('globals')
const typescript = require('typescript-eslint')

module.exports = typescript.config(
  js.configs.recommended,
  { languageOptions: { sourceType: 'commonjs', globals: { ...globals.node, ...globals.browser } } },
  { files: ['runtime/node/console/page/*.js'], languageOptions: { sourceType: 'module' } },
  {
    files: ['**/*.ts', '**/*.mts'],
    extends: [typescript.configs.strictTypeChecked],
    languageOptions: { sourceType: 'module', parserOptions: { project: process.env.KEEL_TSCONFIG } },
    rules: {
      '@typescript-eslint/restrict-template-expressions': ['error', { allowNumber: true }],
      // What an effect returns is a type parameter: void in a method, and a promise elsewhere.
      '@typescript-eslint/no-invalid-void-type': 'off',
      // `state.get<number>(key)` is how a user says what an entry holds.
      '@typescript-eslint/no-unnecessary-type-parameters': 'off'
    }
  }
)
