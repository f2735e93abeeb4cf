import { askDevNetwork } from './network.js'
import { script } from './script.js'

await script(async () => {
  const { token } = await askDevNetwork(process.argv[2]?.trim().toLowerCase())
  console.log(token)
})
