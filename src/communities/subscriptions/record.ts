export const SUBSCRIPTION = 'social.coves.community.subscription'

export function subscriptionRecord(subject: string, createdAt: string, contentVisibility: number) {
  return { $type: SUBSCRIPTION, subject, createdAt, contentVisibility }
}

export function subscriptionUri(subscriber: string, rkey: string): string {
  return `at://${subscriber}/${SUBSCRIPTION}/${rkey}`
}
