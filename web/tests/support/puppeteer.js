// Puppeteer drives what Playwright cannot: Firefox as it is installed, and pages that are frozen or cached.

import puppeteer from "puppeteer-core";
import { launchOptions } from "../../../browser-tests/support.js";

export function chromiumOptions() {
  const { executablePath, args } = launchOptions();
  // Chromium refuses to start as root with its sandbox.
  return { executablePath, args: process.getuid?.() === 0 ? [...args, "--no-sandbox"] : args };
}

/** Makes `world` open its pages in a browser that Puppeteer starts with these options. */
export async function usePuppeteer(world, options) {
  const browser = await puppeteer.launch(options);
  world.bench.defer(() => browser.close());
  world.page = async () => {
    const page = await browser.newPage();
    page.on("pageerror", (error) => world.bench.errors.push(error.message));
    await page.goto(world.site.url);
    return page;
  };
}
