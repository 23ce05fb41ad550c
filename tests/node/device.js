// A command line on openid-client. Prints where its user must go, and then who they are. Usage: device.js ISSUER CLIENT_ID
import * as client from "openid-client";

const [issuer, id] = process.argv.slice(2);
const execute = [client.allowInsecureRequests, client.enableNonRepudiationChecks];
const config = await client.discovery(new URL(issuer), id, undefined, client.None(), { execute });
const codes = await client.initiateDeviceAuthorization(config, { scope: "openid email" });
console.log(codes.verification_uri_complete);
const tokens = await client.pollDeviceAuthorizationGrant(config, codes);
console.log(tokens.claims().email);
